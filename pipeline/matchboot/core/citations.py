"""The works that messages and methods paragraphs cite, and text that knows what it cites."""

from collections.abc import Iterable
from typing import Self

WORKS = {
    "Aalen and Johansen 1978": (
        "Aalen and Johansen (1978). An empirical transition matrix for non-homogeneous Markov "
        "chains based on censored observations. Scandinavian Journal of Statistics 5(3)."
    ),
    "Abadie and Imbens 2006": (
        "Abadie and Imbens (2006). Large sample properties of matching estimators for average "
        "treatment effects. Econometrica 74(1)."
    ),
    "Abadie and Imbens 2008": (
        "Abadie and Imbens (2008). On the failure of the bootstrap for matching estimators. "
        "Econometrica 76(6)."
    ),
    "Abadie and Imbens 2011": (
        "Abadie and Imbens (2011). Bias-corrected matching estimators for average treatment "
        "effects. Journal of Business and Economic Statistics 29(1)."
    ),
    "Abadie and Imbens 2016": (
        "Abadie and Imbens (2016). Matching on the estimated propensity score. Econometrica 84(2)."
    ),
    "Austin and Small 2014": (
        "Austin and Small (2014). The use of bootstrapping when using propensity-score matching "
        "without replacement: a simulation study. Statistics in Medicine 33(24)."
    ),
    "Barnard and Rubin 1999": (
        "Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation. "
        "Biometrika 86(4)."
    ),
    "Binder 1983": (
        "Binder (1983). On the variances of asymptotically normal estimators from complex surveys. "
        "International Statistical Review 51(3)."
    ),
    "Cameron and Miller 2015": (
        "Cameron and Miller (2015). A practitioner's guide to cluster-robust inference. Journal of "
        "Human Resources 50(2)."
    ),
    "Crump et al. 2009": (
        "Crump et al. (2009). Dealing with limited overlap in estimation of average treatment "
        "effects. Biometrika 96(1)."
    ),
    "Heckman, Ichimura and Todd 1998": (
        "Heckman, Ichimura and Todd (1998). Matching as an econometric evaluation estimator. "
        "Review of Economic Studies 65(2)."
    ),
    "Efron 1977": (
        "Efron (1977). The efficiency of Cox's likelihood function for censored data. Journal of "
        "the American Statistical Association 72(359)."
    ),
    "Grambsch and Therneau 1994": (
        "Grambsch and Therneau (1994). Proportional hazards tests and diagnostics based on "
        "weighted residuals. Biometrika 81(3)."
    ),
    "Hsu et al. 2006": (
        "Hsu, Taylor, Murray and Commenges (2006). Survival analysis using auxiliary variables via "
        "non-parametric multiple imputation. Statistics in Medicine 25(20)."
    ),
    "Imbens and Rubin 2015": (
        "Imbens and Rubin (2015). Causal Inference for Statistics, Social, and Biomedical "
        "Sciences. Cambridge University Press."
    ),
    "Kallus 2020": (
        "Kallus (2020). Generalized optimal matching methods for causal inference. Journal of "
        "Machine Learning Research 21(62)."
    ),
    "Kaplan and Meier 1958": (
        "Kaplan and Meier (1958). Nonparametric estimation from incomplete observations. Journal "
        "of the American Statistical Association 53(282)."
    ),
    "Li, Morgan and Zaslavsky 2018": (
        "Li, Morgan and Zaslavsky (2018). Balancing covariates via propensity score weighting. "
        "Journal of the American Statistical Association 113(521)."
    ),
    "Li, Raghunathan and Rubin 1991": (
        "Li, Raghunathan and Rubin (1991). Large-sample significance levels from multiply imputed "
        "data using moment-based statistics and an F reference distribution. Journal of the "
        "American Statistical Association 86(416)."
    ),
    "Lin and Han 2024": (
        "Lin and Han (2024). On the consistency of bootstrap for matching estimators. Preprint."
    ),
    "Lin and Wei 1989": (
        "Lin and Wei (1989). The robust inference for the Cox proportional hazards model. Journal "
        "of the American Statistical Association 84(408)."
    ),
    "Otsu and Rai 2017": (
        "Otsu and Rai (2017). Bootstrap inference of matching estimators for average treatment "
        "effects. Journal of the American Statistical Association 112(520)."
    ),
    "Rosenbaum 2002": "Rosenbaum (2002). Observational Studies, second edition. Springer.",
    "Rubin 1987": "Rubin (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.",
    "Rubin 2001": (
        "Rubin (2001). Using propensity scores to help design observational studies: application "
        "to the tobacco litigation. Health Services and Outcomes Research Methodology 2(3-4)."
    ),
    "VanderWeele and Ding 2017": (
        "VanderWeele and Ding (2017). Sensitivity analysis in observational research: introducing "
        "the E-value. Annals of Internal Medicine 167(4)."
    ),
    "Walsh, Jentsch and Hossain 2021a": (
        "Walsh, Jentsch and Hossain (2021a). Nearest neighbor matching: Does the M-out-of-N "
        "bootstrap work when the naive bootstrap fails? SFB 823 Discussion Paper 5/2021."
    ),
    "Walsh, Jentsch and Hossain 2021b": (
        "Walsh, Jentsch and Hossain (2021b). Weighted bootstrap consistency for matching "
        "estimators: The role of bias-correction. SFB 823 Discussion Paper 8/2021."
    ),
}
"""Each work's entry in a list of references, under the key by which a text cites it."""


class Cited(str):
    """A text, with the keys in ``WORKS`` of the works that it cites.

    It is a ``str``, so a hook that users may override with plain text can return one. Joining it
    to other text gives a plain ``str``, which has lost the keys.
    """

    citations: tuple[str, ...]

    def __new__(cls, text: str, *citations: str) -> Self:
        cited = super().__new__(cls, text)
        cited.citations = citations
        return cited


def citations_of(text: str) -> tuple[str, ...]:
    """Return the keys of the works that a text cites. Plain text cites none."""
    if isinstance(text, Cited):
        return text.citations
    return ()


def references(citations: Iterable[str]) -> list[str]:
    """Return the entries of the cited works, each once and in alphabetical order."""
    return [WORKS[key] for key in sorted(set(citations))]
