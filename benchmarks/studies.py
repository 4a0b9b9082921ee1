"""The figures of the docs' studies. Each part takes a scratch folder, and returns its figures by name."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

import dbfe_fem
from benchmarks import calibration_study
from benchmarks.design import against_a_grid
from benchmarks.pages import IMAGES, ROOT, Figures, table
from benchmarks.verdicts import summary
from benchmarks.verdicts.families import FAMILIES
from benchmarks.verdicts.large_families import LARGE_FAMILIES
from demos.paper_study.figures import draw_all
from demos.paper_study.stages import FULL, Study
from demos.paper_study.tables import calibration_table, forward_table

_BATCHES, _TRUTHS = 5, 200
_PUBLISHED = {
    "NAFEMS T3": [("at x = 0.08 m and t = 32 s", "36.6 published; 36.603 by series")],
    "code_aster TTLP304": [
        ("at t = 4320 s and (0, 0.6)", "-17.020 by series"),
        ("at (0, 2.7)", "-15.615"),
        ("at (0.9, 1.5)", "-16.327"),
        ("at (1.8, 2.7)", "-16.696"),
    ],
}
_MEASURED = {
    "oude-korendijk": {"T": "463 m²/day", "S": "1.78e-4"},
    "linz": {"k": "2.214 W/(m K) by pyTRT; 2.192 by the full line source", "Rb": "0.1104 m K/W; 0.1089"},
    "smith-rod": {"Phi": "-18.41 W/cm²", "h": "0.00191 W/(cm² K)"},
    "dawsonville": {"k": "0.421 m/day", "Ss": "1.70e-5 /m"},
}


def paper(folder: Path) -> Figures:
    draw_all(study := Study(replace(FULL, batches=_BATCHES), folder))
    for image in study.folder.glob("*.png"):
        shutil.copyfile(image, IMAGES / image.name)
    return {"paper forward": forward_table(study), "paper calibration": calibration_table(study)}


def coverage(folder: Path) -> Figures:
    trials = calibration_study.study(_TRUTHS, folder)
    calibration_study.draw_ranks(trials, IMAGES / "coverage_ranks.png")
    shares = [
        100 * calibration_study.coverage(r)[0] for r in calibration_study.columns(trials, "rank").values()
    ]
    return {
        "coverage": calibration_study.table(trials),
        "coverage range": f"{min(shares):.1f} to {max(shares):.1f}%",
        "coverage verdicts": calibration_study.verdicts(trials),
        "coverage coarse": str(sum("coarse_mesh" in trial.get("warnings", ()) for trial in trials)),
    }


def design(_: Path) -> Figures:
    (expected, designed), (expected_grid, uniform) = against_a_grid()
    names = (
        "realised gain, mean of six",
        "mean posterior std of `k`",
        "of `h`",
        "of `rise`",
        "of the coefficients of `g` (rms)",
    )
    rows = [["expected gain, nats", f"{expected:.1f}", f"{expected_grid:.1f}"]]
    rows += [
        [name, f"{a:.3g}", f"{b:.3g}"]
        for name, a, b in zip(names, designed.mean(0), uniform.mean(0), strict=True)
    ]
    gains = designed[:, 0] - uniform[:, 0]
    return {
        "design": table(" | designed | uniform grid", rows),
        "design gain": f"{gains.min():.1f} to {gains.max():.1f}",
    }


def validation(folder: Path) -> Figures:
    """The case files are the page's own."""
    page, rows = (ROOT / "docs" / "validation.md").read_text(encoding="utf-8"), []
    for name, published in _PUBLISHED.items():
        (folder / "case.toml").write_text(re.findall(rf"## {name}.*?```toml\n(.*?)```", page, re.DOTALL)[0])
        values = dbfe_fem.simulate(dbfe_fem.load(folder / "case.toml")).probe_values[-len(published) :]
        names = [name] + [""] * (len(values) - 1)
        rows += [
            [case, *known, f"{value:.3f}"]
            for case, known, value in zip(names, published, values, strict=True)
        ]
    return {"validation": table("case | temperature, °C | reference | ours", rows)}


def measured(_: Path) -> Figures:
    """Needs the readings in validation/readings, where docs/validation.md says to put them."""
    rows = []
    for name, published in _MEASURED.items():
        try:
            result = dbfe_fem.calibrate(dbfe_fem.load(ROOT / "validation" / f"{name}.toml"), seed=1)
        except dbfe_fem.InputError as error:
            print(f"The measured sets are left as they are. {error}")
            return {}
        first = [f"[{name}](../validation/{name}.toml)", f"`{result.verdict}`"]
        for unknown, reference in published.items():
            mean, std = result.draws[unknown].mean(), result.draws[unknown].std()
            rows.append([*first, unknown, reference, f"{mean:.4g} ± {std:.2g}"])
            first = ["", ""]
    return {"measured": table("case | verdict | unknown | reference | ours", rows)}


def verdicts(folder: Path) -> Figures:
    # References are dear, and the same in every run.
    folder, linear = folder.parent / "verdicts", [family for family in FAMILIES if family != "nonlinear"]
    rows = summary.run_all(list(FAMILIES), range(summary.SMALL_COUNT), folder)
    fresh = summary.run_all(list(FAMILIES), range(100, 113), folder)
    reduced = summary.run_all(linear, range(summary.SMALL_COUNT), folder, has_ensemble=False)
    large = summary.run_all(list(LARGE_FAMILIES), range(summary.LARGE_COUNT), folder)
    groups = {
        "`--first 100 --count 13`: problems that played no part in development": fresh,
        "`--no-ensemble`, on all families but the nonlinear one": reduced,
    }
    unverified = np.array([row["verdict"] == "unverified" for row in fresh])
    wrong = np.sum([row["is_wrong"] for row in fresh] & ~unverified)
    return {
        "verdicts": summary.by_family(rows),
        "many unknowns verdicts": summary.by_family(large),
        "more verdicts": summary.by_group("flags", groups),
        "fresh verdicts": f"{wrong} of {len(fresh)} are trusted and wrong, {unverified.sum()} `unverified`",
    }
