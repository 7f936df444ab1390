"""Down syndrome by maternal age."""

from importlib import resources

import pandas as pd


def load_down() -> pd.DataFrame:
    """Births and cases of Down syndrome in British Columbia, in 30 groups of maternal age.

    Returns
    -------
    DataFrame
        ``age`` (the group's mean), ``births`` and ``cases``.

    Notes
    -----
    The table is from C. J. Geyer (1991), Journal of the American Statistical Association 86,
    717-724, as distributed in the R package boot (``downs.bc``, licence "Unlimited").

    Examples
    --------
    >>> load_down()[["births", "cases"]].sum().to_dict()
    {'births': 354880, 'cases': 519}
    """
    with resources.files("tohm.datasets").joinpath("down.csv").open() as file:
        return pd.read_csv(file)
