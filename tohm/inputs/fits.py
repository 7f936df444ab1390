"""The columns of a FITS table, masked where the file marks them as undefined.

astropy applies a column's scale and offset (TSCAL and TZERO) on reading, but leaves its undefined
values looking like data. Only the column's description (TNULL) and the stored bytes tell them.
"""

import contextlib
from dataclasses import dataclass

import numpy as np

from tohm.inputs.containers import UserInput

#: The bytes that store false and true. The byte 0 stores an undefined truth value.
_STORED_TRUTH_VALUES = (ord("F"), ord("T"))


@dataclass(frozen=True, eq=False)
class StoredColumn:
    """A column of a FITS table's data, by its description. It is decoded only if it is used."""

    records: UserInput
    description: UserInput

    def __len__(self) -> int:
        return len(self.records)

    def read(self) -> np.ndarray:
        """The values, as a masked array if any is undefined."""
        return _masked(self.records, self.description)


def _masked(records: UserInput, description: UserInput) -> np.ndarray:
    values = records[description.name]
    stored = records.view(np.ndarray)[description.name]

    if values.dtype.kind in "SU":
        text = np.char.strip(np.asarray(values, dtype=str))
        undefined = np.isin(text, ["", str(description.null or "").strip()])
    elif description.ascii:
        undefined = _undefined_in_ascii(values, stored, description)
    elif values.dtype.kind == "b":
        # A table that was made in memory has stored nothing yet, and so has only zeros.
        undefined = (stored == 0) & np.isin(stored, _STORED_TRUTH_VALUES).any()
    elif description.null is not None and values.dtype.kind in "fiu":
        undefined = _undefined_in_binary(values, stored.dtype, description)
    else:
        return values

    if undefined.shape != values.shape or not undefined.any():
        return values
    return np.ma.array(np.asarray(values), mask=undefined)


def _undefined_in_ascii(
    values: np.ndarray, stored: np.ndarray, description: UserInput
) -> np.ndarray:
    """Flag the fields that are blank or hold the text of TNULL. astropy reads integer ones as 0."""
    null = str(description.null or "").strip()
    fields = np.char.strip(stored.astype(str))
    if (fields != "").any():
        return np.isin(fields, ["", null])

    # The table was made in memory, so its fields are not written yet and its values are as given.
    with contextlib.suppress(ValueError):
        return values == float(null)
    return np.zeros(values.shape, bool)


def _undefined_in_binary(
    values: np.ndarray, stored_type: np.dtype, description: UserInput
) -> np.ndarray:
    """Flag the values that TNULL stands for.

    By the standard, TNULL is the integer that is stored, before the scale and the offset. But
    astropy writes a masked unsigned column with the value after its offset, so both are looked for.
    """
    null = int(description.null)
    scale = description.bscale or 1
    offset = description.bzero or 0
    if values.dtype.kind == "f":
        # Stored integers are `scale` apart after scaling, so this allows for rounding.
        return np.abs(values - (null * scale + offset)) < abs(scale) / 2

    by_standard = values == null * int(scale) + int(offset)
    if offset == 0 or stored_type.kind != "i":
        return by_standard
    stored_range = np.iinfo(stored_type)
    if null in (stored_range.min, stored_range.max):  # the usual choices under the standard
        return by_standard

    by_astropy = values == null
    if by_standard.any() and by_astropy.any():
        raise ValueError(
            f"the unsigned FITS column {description.name!r} has TNULL = {null}, which marks "
            f"{null + int(offset)} by the standard but {null} if astropy wrote it, and both occur. "
            "If astropy wrote it, read it with astropy's Table.read; or else mask it yourself"
        )
    return by_standard | by_astropy
