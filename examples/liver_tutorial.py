"""The second tutorial's analysis of mouse liver on two diets, with its figures and output.

The counts are from Quagliarini et al. 2019, Mol Cell 76:531 (GSE108688). With
`--page docs/tutorial-liver.md`, the output shown there is replaced too.
"""

import argparse
import re
import textwrap
from pathlib import Path

from matplotlib import pyplot
from yeast_tutorial import save

import pyro_contagion as pc

CREDIT = "Mouse liver on two diets. Counts: Quagliarini et al. 2019, Mol Cell 76:531."


def analyse(folder, images):
    """Draw the figures, and return the blocks of output by name."""
    files = folder / "mouse_liver_hfd_counts.tsv.gz", folder / "mouse_liver_hfd_samples.tsv"
    data = pc.read_counts(*files, epoch=["condition", "time"]).filter(min_count=20)
    changing, model = pc.changes(data)["fdr"] <= 0.05, pc.DiBNB(n_themes=10, alpha="symmetric")
    fit = pc.fit(model, data, method="cavi", genes=changing, init="kmeans")
    save(pc.plot.themes(fit), images / "liver_themes.png", CREDIT)

    found = pc.contrast(fit, reference="NC")
    top = found.genes.nsmallest(8, "p_value")
    _, axes = pyplot.subplots(2, 2, figsize=(10.5, 6.6), layout="constrained")
    for ax, gene in zip(axes.flat, top.index, strict=False):
        pc.plot.gene(fit, gene, ax=ax)
    save(axes, images / "liver_genes.png", CREDIT)

    save(pc.plot.contrast(found), images / "liver_contrast.png", CREDIT)
    summary = found.themes.groupby("theme", sort=False)["log_ratio"].agg(["min", "max"])
    summary["genes"] = fit.summary()["genes"]
    summary["differing"] = (changing & (found.genes["fdr"] <= 0.05)).groupby(fit.labels).sum()
    return {
        "data": repr(data),
        "replicates": textwrap.fill(pc.check_replicates(fit).verdict, 96),
        "genes": f"{found}\n{top.to_string(float_format='{:.2g}'.format)}",
        "themes": summary.round(2).to_string(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the two input files")
    parser.add_argument("--out", type=Path, default=Path("docs/images"), help="for the figures")
    parser.add_argument("--page", type=Path, help="a Markdown page whose output blocks to replace")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    blocks = analyse(arguments.data, arguments.out)
    print(*blocks.values(), sep="\n\n")
    if arguments.page:
        block = re.compile(r"(<!-- output: (\w+) -->\n```text\n).*?```", re.DOTALL)
        page = block.sub(lambda m: f"{m[1]}{blocks[m[2]]}\n```", arguments.page.read_text("utf-8"))
        arguments.page.write_text(page, "utf-8")
