"""Write comparators.csv: python comparators.py, with statsmodels, and R's DRDID in $RSCRIPT."""

import os
import subprocess
from pathlib import Path

import pandas as pd
import statsmodels.api as sm
from statsmodels.treatment.treatment_effects import TreatmentEffect

HERE = Path(__file__).parent
# With an outcome of 0 before treatment, a difference in differences is the plain ATT.
# Exchanging the arms gives minus the ATC.
DRDID = """
library(DRDID); d <- read.csv(commandArgs(TRUE)[1]); x <- cbind(1, scale(d[, -(1:2)]));
functions <- list(ipw = std_ipw_did_panel, aipw = drdid_panel, regression = reg_did_panel);
for (name in names(functions)) for (sign in c(1, -1)) {
  found <- functions[[name]](d$y, 0 * d$y, if (sign > 0) d$treat else 1 - d$treat, x);
  cat(name, if (sign > 0) "att" else "atc", sprintf("%.12g", c(sign * found$ATT, found$se)), "\\n")
}
"""


def rows(file):
    command = [os.environ["RSCRIPT"], "-e", DRDID.replace("\n", " "), HERE / file]
    for line in subprocess.run(command, capture_output=True, check=True).stdout.splitlines():
        yield file, "DRDID", *line.decode().split()
    frame = pd.read_csv(HERE / file)
    x = frame.iloc[:, 2:]
    x, treat = sm.add_constant((x - x.mean()) / x.std()).to_numpy(), frame.treat.to_numpy()
    logit = sm.Logit(treat, x).fit(disp=0, tol=1e-12)
    effects = TreatmentEffect(sm.OLS(frame.y.to_numpy(), x), treat, results_select=logit)
    for name, method in (("ipw", effects.ipw), ("regression", effects.ra)):
        if (file, name) == ("scalar.csv", "regression"):
            continue  # statsmodels gives an SE of 0.006 here, and the bootstrap 0.083
        found = method(effect_group="all")
        yield file, "statsmodels", name, "ate", f"{found.effect[0]:.12g}", f"{found.sd[0]:.12g}"


if __name__ == "__main__":
    table = [row for file in ("scalar.csv", "hetero.csv", "ties.csv") for row in rows(file)]
    names = ["file", "peer", "estimator", "estimand", "estimate", "se"]
    pd.DataFrame(table, columns=names).to_csv(HERE / "comparators.csv", index=False)
