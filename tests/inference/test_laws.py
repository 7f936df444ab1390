import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import tohm
from tohm.inference.laws import (
    FRatio,
    ScaledRatio,
    ScaledRoot,
    StudentRoot,
    sigma_of,
    stored_text,
)

CHI2_1 = [0.00689546106362, 0.00827323324335, 0.00891757486945, 0.008295373586, 0.00610288731972]
CHI2_3 = [0.062926236459, 0.0603946026765, 0.0472631468081, 0.0247412809017, -0.000581903209555]
GAUSSIAN = [0.00620966532578, 0.00699278017047, 0.00697428916888, 0.00584291153294]


@pytest.mark.parametrize(
    ("law", "c", "expected"),
    [
        (tohm.Gaussian(), 2.5, [*GAUSSIAN, 0.00360747593628, 0.000808151933735]),
        (tohm.ChiSquare(1), 7.3, CHI2_1),
        (tohm.ChiSquare(3), 7.3, CHI2_3),
        (tohm.ChiBarSquare(), 7.3, np.divide(CHI2_1, 2)),
        (
            tohm.ChiBarSquare([0.25, 0.5, 0.25], [0, 1, 3]),
            7.3,
            np.dot([0.5, 0.25], [CHI2_1, CHI2_3]),
        ),
    ],
)
def test_known_densities(law, c, expected):
    assert [law.ec_density(d, c) for d in range(len(expected))] == pytest.approx(
        expected, rel=1e-10, abs=0
    )


@pytest.mark.parametrize("df", [1, 2, 4.5, 9])
def test_chi_square_densities_are_derivatives_of_the_chi_tail(df):
    with mp.workdps(40):
        for d in range(8):
            slope = mp.diff(
                lambda u: mp.gammainc(df / 2, u**2 / 2, regularized=True), mp.sqrt(11), d
            )
            expected = float((-1) ** d * (2 * mp.pi) ** (-d / 2) * slope)
            assert tohm.ChiSquare(df).ec_density(d, 11) == pytest.approx(expected, rel=1e-10, abs=0)


def test_t_densities_equal_worsleys_closed_forms():
    t, nu = np.array([-2.0, 0.0, 0.7, 3.1]), 7
    base = (1 + t**2 / nu) ** (-(nu - 1) / 2)
    factor = special.gamma((nu + 1) / 2) / special.gamma(nu / 2) / np.sqrt(nu / 2)
    expected = [
        stats.t.sf(t, nu),
        base / (2 * np.pi),
        base * factor * t / (2 * np.pi) ** 1.5,
        base * ((nu - 1) / nu * t**2 - 1) / (2 * np.pi) ** 2,
    ]
    for d, values in enumerate(expected):
        assert tohm.StudentT(nu).ec_density(d, t) == pytest.approx(values, rel=1e-11, abs=0)


@pytest.mark.parametrize("d", range(6))
def test_t_and_f_reach_their_limits(d):
    assert tohm.StudentT(1e7).ec_density(d, 2.5) == pytest.approx(
        tohm.Gaussian().ec_density(d, 2.5), rel=1e-4
    )
    assert tohm.F(3, 1e7).ec_density(d, 4) == pytest.approx(
        tohm.ChiSquare(3).ec_density(d, 12), rel=1e-4
    )


def test_tails_stay_exact_where_they_underflow():
    with mp.workdps(50):
        cases = [
            (tohm.ChiSquare(3), 5000, mp.gammainc(1.5, 2500, regularized=True)),
            (tohm.ChiSquare(300), 5000, mp.gammainc(150, 2500, regularized=True)),
            (tohm.ChiBarSquare(), 5000, mp.ncdf(-mp.sqrt(5000))),
            (
                tohm.StudentT(2000),
                100,
                mp.betainc(1000, 0.5, 0, mp.mpf(1) / 6, regularized=True) / 2,
            ),
            (tohm.F(4, 900), 2025, mp.betainc(450, 2, 0, mp.mpf(1) / 10, regularized=True)),
        ]
        for law, c, tail in cases:
            assert law.logsf(c) == pytest.approx(float(mp.log(tail)), rel=1e-11)
    assert sigma_of(tohm.ChiBarSquare().logsf(5000)) == pytest.approx(np.sqrt(5000), rel=1e-10)


def test_the_studentised_root_is_a_t_statistic_in_disguise():
    root = np.sqrt(20 * np.log1p(3.0**2 / 17))
    assert np.exp(StudentRoot(17, 20).logsf(root)) == pytest.approx(stats.t.sf(3, 17))


def test_thresholds_at_a_significance():
    assert tohm.F(3, 12).at_sigma(3.0) == pytest.approx(stats.f.isf(stats.norm.sf(3), 3, 12))


def test_the_papers_curvatures_give_its_p_value():
    found = tohm.ec_pvalue(131.69, [1, -244.053, 644.244], tohm.ChiBarSquare())
    assert found == pytest.approx(1.092e-26, rel=3e-3, abs=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: tohm.ChiSquare(0),
        lambda: tohm.ChiBarSquare([0.5, 0.6]),
        lambda: tohm.ChiBarSquare([0.5, 0.5], [1]),
        lambda: tohm.Gaussian().ec_density(-1, 0),
    ],
)
def test_bad_laws_are_refused(make):
    with pytest.raises(ValueError, match="df|weights|order"):
        make()


class UsersLaw(tohm.ChiSquare):
    pass


@pytest.mark.parametrize(
    ("law", "text"),
    [
        (tohm.Gaussian(), "Gaussian()"),
        (tohm.ChiSquare(2), "ChiSquare(df=2.0)"),
        (tohm.ChiBarSquare(), "ChiBarSquare(weights=(0.5, 0.5), dfs=(0.0, 1.0))"),
        (tohm.F(2, 9), "F(dfn=2.0, dfd=9.0)"),
        (tohm.StudentT(9), "StudentT(df=9.0)"),
        (StudentRoot(17, 20), "StudentRoot(df=17.0, nobs=20)"),
        (FRatio(2, 16, 20), "FRatio(dfn=2.0, dfd=16.0, nobs=20)"),
        (ScaledRoot(1.25), "ScaledRoot(factor=1.25)"),
        (ScaledRatio(2, 1.25), "ScaledRatio(df=2.0, factor=1.25)"),
        (UsersLaw(2), "UsersLaw(df=2.0)"),
    ],
)
def test_stored_runs_know_each_law_by_a_fixed_text(law, text):
    assert stored_text(law) == text
