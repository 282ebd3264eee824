"""The tutorial's analysis of fission yeast under osmotic stress, with its figures and output.

The counts are from Leong et al. 2014, Nat Commun 5:3947 (GSE56761), and the gene sets are
PomBase's GO slim. With `--page docs/tutorial.md`, the output shown there is replaced too.
"""

import argparse
import io
import re
import textwrap
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from PIL import Image

import pyro_contagion as pc

CREDIT = "Fission yeast under osmotic stress. Counts: Leong et al. 2014, Nat Commun 5:3947."


def save(axes, path, credit=CREDIT):
    figure, stream = np.ravel(axes)[0].figure, io.BytesIO()
    figure.text(0.005, -0.01, credit, size=8, color="#5b6472", va="top")
    figure.savefig(stream, dpi=110, bbox_inches="tight")
    pyplot.close(figure)
    Image.open(stream).convert("RGB").quantize(256).save(path, optimize=True)


def themes_with_functions(fit, enrichment):
    """The panels of `pc.plot.themes`, each headed by its theme's best gene set."""
    axes, best = (
        pc.plot.themes(fit),
        enrichment.top(1, max_fdr=0.001).set_index("theme")["description"],
    )
    for ax, theme in zip(axes, fit.profiles, strict=True):
        function = textwrap.shorten(best.get(theme, "no clear function"), 34, placeholder="…")
        ax.set_title(ax.get_title("left"), loc="left", size=10, weight="bold", pad=17)
        ax.text(0, 1.035, function, size=8.5, transform=ax.transAxes)
    return axes


def analyse(folder, out, report):
    """Draw the figures, and yield each block of output with its name."""
    data = pc.read_counts(folder / "fission_counts.tsv.gz", folder / "fission_wt_samples.tsv")
    data = data.filter(min_count=20)
    tested = pc.changes(data)
    changing = tested["fdr"] <= 0.05
    yield "changes", f"{changing.sum()} {(changing & (tested['fold'] >= 2)).sum()}"

    model, some = pc.DiBNB(n_themes=10, alpha="symmetric"), data.take(changing.to_numpy())
    svi = pc.fit(model, some, init="kmeans")
    comparison = pc.compare(svi, pc.fit(model, some, method="cavi", init="kmeans"))
    yield "comparison", textwrap.fill(comparison.verdict, 96)
    fit = pc.fit(model, data, method="exact", genes=changing, start=svi)
    yield "fit", "\n".join(textwrap.fill(line, 100) for line in repr(fit).splitlines())
    names = "SVI, the changing genes", "Exact, all genes"
    _, axes = pyplot.subplots(2, figsize=(9, 4.4), layout="constrained")
    for ax, one, name in zip(axes, (svi, fit), names, strict=True):
        pc.plot.structure(one, ax=ax)
        top = one.memberships.max(axis=1).mean()
        heading = f"{name}: mean top membership {top:.2f}"
        ax.set_title(heading, loc="left", size=10, pad=20)
    axes[0].set_xlabel("")
    save(axes, out / "yeast_structure.png")

    enrichment = pc.enrich(fit, folder / "pombe_goslim_bp.gmt")
    best = enrichment.top(1, max_fdr=0.001)[
        ["theme", "description", "overlap", "set_size", "fold", "fdr"]
    ]
    yield "enrichment", best.to_string(index=False, float_format="{:.2g}".format)
    credit = f"{CREDIT} Headings: the best PomBase GO slim set at an FDR of 0.001."
    save(themes_with_functions(fit, enrichment), out / "yeast_themes.png", credit)

    replicates = pc.check_replicates(fit)
    themes = replicates.themes.reset_index().to_string(index=False, float_format="{:.2f}".format)
    yield "replicates", f"{textwrap.fill(replicates.verdict, 96)}\n{themes}"
    stability = pc.stability(fit, start=svi)
    yield (
        "stability",
        "\n".join(textwrap.fill(x, 96) for x in (stability.verdict, *stability.notes)),
    )
    save(pc.plot.stability(stability), out / "yeast_stability.png")
    _, axes = pyplot.subplots(1, 2, figsize=(10.5, 3.3), layout="constrained")
    strongest = fit.summary()["fold_range"].idxmax()
    typical = stability.characteristic[stability.characteristic["theme"] == strongest]
    # An abundant gene, so that it is the themes and not the counts that leave its place open.
    abundant = changing & (fit.omega > fit.omega.quantile(0.9))
    torn = fit.memberships.max(axis=1)[abundant].sub(0.5).abs().idxmin()
    for ax, gene in zip(axes, (typical.index[0], torn), strict=True):
        pc.plot.gene(fit, gene, ax=ax)
    save(axes, out / "yeast_genes.png")

    predictive = pc.check_predictive(fit)
    selection = pc.select_themes(model, data, range(2, 21), genes=changing, rule="reproducible")
    yield "checks", "\n".join(textwrap.fill(x, 96) for x in (predictive.verdict, selection.reason))

    last = data.table.columns.str.endswith("r3")
    old, new = (
        pc.Counts(data.table.loc[:, side], data.epochs[side], data.size_factors[side])
        for side in (~last, last)
    )
    scores = {
        family.__name__: pc.score_libraries(pc.fit(family(10), old, "exact"), new).mean()
        for family in (pc.DiNB, pc.DiBNB)
    }
    yield "models", "\n".join(f"{name} {score:.2f}" for name, score in scores.items())

    if report:
        checks = {"predictive": predictive, "selection": selection, "stability": stability}
        checks["replicates"] = replicates
        pc.report(fit, report, enrichment=enrichment, title="Yeast under osmotic stress", **checks)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the three input files")
    parser.add_argument("--out", type=Path, default=Path("docs/images"), help="for the figures")
    parser.add_argument("--page", type=Path, help="a Markdown page whose output blocks to replace")
    parser.add_argument("--report", type=Path, help="where to write the HTML report")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    page = arguments.page.read_text("utf-8") if arguments.page else ""
    for name, output in analyse(arguments.data, arguments.out, arguments.report):
        print(output, end="\n\n", flush=True)
        if block := re.search(rf"<!-- output: {name} -->\n```text\n(.*?)```", page, re.DOTALL):
            page = f"{page[: block.start(1)]}{output}\n{page[block.end(1) :]}"
    if arguments.page:
        arguments.page.write_text(page, "utf-8")


if __name__ == "__main__":
    main()
