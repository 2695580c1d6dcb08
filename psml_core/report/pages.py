"""HTML: the report, and what a notebook shows."""

import base64
import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from importlib.resources import files
from itertools import groupby
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from psml_core.expressions.names import split_name
from psml_core.job.spec import Job
from psml_core.report import wording
from psml_core.results.comparison import Ranking
from psml_core.results.fields import ResultFields

if TYPE_CHECKING:
    from psml_core.report.charts import Chart

STYLE = files(__package__).joinpath("templates/report.css").read_text(encoding="utf-8")
_STYLE_HASH = base64.b64encode(hashlib.sha256(STYLE.encode()).digest()).decode()
REPORT_POLICY = f"default-src 'none'; img-src data:; style-src 'sha256-{_STYLE_HASH}'"

_INLINE_CHARACTERS = 100_000
_FORECAST_ROWS = 40
# As json.dumps indents them. No text can match, since its line breaks are escaped.
_NUMBERS = re.compile(r"\[\n((?: *[-+.\de]+,?\n)+) *\]")
_TEMPLATES = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def summary_fragment(result: ResultFields) -> str:
    return _TEMPLATES.get_template("summary.html").render(_summary(result))


def comparison_fragment(
    comparison: Ranking, results: Mapping[str, ResultFields], charts: Iterable[str] = ()
) -> str:
    """It leaves a place for each of `charts`, for the web page to draw in."""
    tables = [wording.ranking(comparison), *[wording.side_by_side(results)] * bool(results)]
    return _TEMPLATES.get_template("comparison.html").render(
        doubts=wording.doubts(comparison.warnings),
        tables=tables,
        pictures=_captioned(dict.fromkeys(charts)),
    )


def report_page(result: ResultFields, job: Job | None, charts: "Mapping[str, Chart]") -> str:
    from psml_core.report.canvas import as_svg, draw

    def encoded(name: str, for_phone: bool = False) -> str:
        return base64.b64encode(as_svg(draw(charts[name], for_phone))).decode()

    drawn = {name: encoded(name) for name in charts}
    # Only the first, since each takes as long again, and adds as much to the file.
    narrow = {name: encoded(name, for_phone=True) for name in list(charts)[:1]}
    return _TEMPLATES.get_template("report.html").render(
        title=(job and job.name) or f"psml {result.kind}",
        policy=REPORT_POLICY,
        style=Markup(STYLE),
        article=Markup(report_article(result, job, drawn, narrow)),
    )


def report_article(
    result: ResultFields,
    job: Job | None,
    drawn: Mapping[str, str | None],
    narrow: Mapping[str, str] = {},
) -> str:
    """A picture that is not `drawn` gets a place, for the web page to draw in."""
    from psml_core.report.methods import methods_of

    columns = [scored.column for scored in result.scored or []]
    return _TEMPLATES.get_template("article.html").render(
        _summary(result),
        result=result,
        correlations=wording.correlations(result),
        forecast=wording.forecast(result, _FORECAST_ROWS),
        pictures=_captioned(drawn, narrow),
        equations=job and Markup(equations_fragment(job, columns)),
        methods=methods_of(result, job),
        job=job and _reproducing(job, result.seed),
    )


def equations_fragment(job: Job, columns: list[str]) -> str:
    from psml_core.report.equations import model_lines, observation_lines

    return _TEMPLATES.get_template("equations.html").render(
        model=list(model_lines(job)), observations=list(observation_lines(job, columns))
    )


def _captioned(
    drawn: Mapping[str, str | None], narrow: Mapping[str, str] = {}
) -> list[dict[str, Any]]:
    if not drawn:
        return []
    from psml_core.report.figures import CAPTIONS

    groups = groupby(drawn.items(), lambda sheet: sheet[0].split("-")[0])
    return [
        {
            "name": name,
            "title": CAPTIONS[name][0],
            "caption": CAPTIONS[name][1],
            "sheets": [(sheet, svg, narrow.get(sheet)) for sheet, svg in own],
        }
        for name, own in groups
    ]


def _summary(result: ResultFields) -> dict[str, Any]:
    return {
        "verdict": result.verdict,
        "doubts": wording.doubts(result.warnings),
        "tables": [wording.estimates(result), *wording.study(result)],
        "facts": list(wording.facts(result)),
    }


def _reproducing(job: Job, seed: int) -> dict[str, Any]:
    """The job's text for `psml run`, and the name of each file that it needs beside it."""
    description, files = job.model_dump(exclude_unset=True) | {"seed": seed}, {}
    for key in ("data", "covariates"):
        table = description.get(key)
        if table is not None and not 0 < len(table.get("csv") or "") <= _INLINE_CHARACTERS:
            # A folder says more about its owner's machine than about the job.
            files[key] = (table.get("path") or f"{key}.csv").replace("\\", "/").rsplit("/", 1)[-1]
            others = {k: table[k] for k in table if k not in ("path", "csv", "dataset")}
            description[key] = {"path": files[key], **others}
    for part in (description, description["model"]):
        for key, table in part.get("constants", {}).items() if isinstance(part, dict) else ():
            if isinstance(table, dict) and len(table.get("csv") or "") > _INLINE_CHARACTERS:
                del table["csv"]
                files[f"table of {key}"] = table["path"] = f"{split_name(key)[0]}.csv"
    text = json.dumps(description, indent=2, ensure_ascii=False)
    return {"text": _NUMBERS.sub(lambda m: f"[{' '.join(m[1].split())}]", text), "files": files}
