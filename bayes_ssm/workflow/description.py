"""A model in words and numbers: its equations, its first state and its priors."""

import html
import textwrap

import pymc as pm

from bayes_ssm.core.graph import require_model, value_of
from bayes_ssm.core.record import records_of
from bayes_ssm.core.wording import Sections, as_function, assignment, distribution, extent


class Description(str):
    """Text that shows itself without quotes at a prompt, and preformatted in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # The classes keep a notebook from typesetting what lies between two dollar signs.
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(self)}</pre>'


def describe(model: pm.Model) -> Description:
    """Describe a model's data, equations, first state, priors and fixed values.

    Returns
    -------
    str
        It displays itself at a prompt and in a notebook. Numbers have four digits.
    """
    require_model(model)
    sections: Sections = {}
    records = records_of(model)
    for record in records:
        suffix = f" of {record.name}" if len(records) > 1 else ""
        for title, lines in record.owner.op.describe(model, record).items():
            sections[title + suffix] = lines
    others = [rv for rv in model.observed_RVs if rv not in records]
    sections["Observations"] = [distribution(model, rv) for rv in others]
    sections["Priors"] = [distribution(model, rv) for rv in model.free_RVs]
    sections["Fixed values"] = [
        assignment(
            x.name + (extent(model, x) if x.name in model.named_vars_to_dims else ""), value_of(x)
        )
        for x in model.data_vars
        if x not in model.rvs_to_values.values()
        and not any(str(dim).endswith("time") for dim in model.named_vars_to_dims.get(x.name) or ())
    ]
    sections["Potentials"] = [f"{x.name}: {as_function(model, x)}" for x in model.potentials]
    blocks = (
        title + "\n" + textwrap.indent("\n".join(lines), "  ")
        for title, lines in sections.items()
        if lines
    )
    return Description("\n\n".join(blocks))
