"""The estimators of the pandas API that fit a linear mixed model to a survey."""

from __future__ import annotations

from typing import Any, Literal, Unpack, get_args

import jax
import numpy as np

from jaxsae import core
from jaxsae._errors import InputError, choose, counted
from jaxsae._estimators.entry import entry
from jaxsae._estimators.model_run import ModelAnalysis, labelled_fit, model_result
from jaxsae._estimators.options import ModelKeywords, ModelOptions
from jaxsae._inputs.align import Aligned, align, parse
from jaxsae._inputs.collinearity import collinear
from jaxsae._inputs.formula import Encoder
from jaxsae._inputs.population import Population
from jaxsae._inputs.survey import Survey
from jaxsae._results.result import Result
from jaxsae._runtime import pad, pad_columns, to_host
from jaxsae.core import Status
from jaxsae.core._data import Target
from jaxsae.core._models import area_level, area_predictors, nested_error
from jaxsae.core._models.nested_error import Moments
from jaxsae.core._models.unit_level import UnitPredictor
from jaxsae.core._variance.layout import padded

_BATCH = 1 << 16  # Units at a time: few enough for the cache, and one program for any more.

_absorb = jax.jit(nested_error.absorb)
_predict = jax.jit(UnitPredictor.from_moments, static_argnums=0)
_synth_b = jax.jit(area_predictors.from_units, static_argnums=4)


def _population_means(aligned: Aligned, encoder: Encoder, target: str) -> tuple[Any, Any]:
    """Padded covariate means, and padded sizes if the population has them."""
    choose("target", target, get_args(Target))
    population = aligned.population
    if target == "total" or population._kind == "totals" or population._poststrata is not None:
        population._require_size(f"A model's {target} from this table")
    size = aligned.widen(population._sizes)[:, 0]
    means = aligned.totals(encoder)[:, 0] / np.where(size > 0, size, 1)[:, None]
    return pad(means), None if population._row_size is None else pad(size)


def _moments(aligned: Aligned, encoder: Encoder, n_domains: int) -> Moments:
    """Reduce the sample a batch at a time, packing one while the device works on another."""
    length = min(padded(len(aligned.y)), max(_BATCH, 2 * n_domains))
    moments = nested_error.no_moments(n_domains, len(encoder.names), np)
    for first in range(0, len(aligned.y), length):
        rows = slice(first, first + length)
        y, domain = (pad(values[rows], 0, length) for values in (aligned.y, aligned.domain))
        x = pad_columns([column[rows] for column in encoder.columns], length)
        used = np.arange(length) < len(aligned.y) - first
        moments = _absorb(jax.block_until_ready(moments), y, x, domain, used)
    return moments


def _notes(aligned: Aligned, *, weighted: bool) -> list[str]:
    notes = list(aligned.notes)
    if not weighted and aligned.survey._weighted and np.ptp(aligned.weights) > 0:
        notes.append(
            "The model ignores the design weights. If they are related to the target beyond the "
            "covariates, the estimates are biased."
        )
    if aligned.population._broad_areas is not None:
        notes.append("One model serves all broad areas. For an intercept each, add their column.")
    return notes


def _nested_error(
    name: str,
    predictor: UnitPredictor,
    text: str,
    survey: Survey,
    population: Population,
    method: str,
    target: str,
    options: ModelOptions,
) -> Result:
    choose("method", method, ("reml", "ml"))
    formula = parse(text, survey, population)
    aligned = align(survey, population, formula.terms, formula.response)
    encoder = Encoder(formula.terms, aligned.table)
    means, size = _population_means(aligned, encoder, target)
    moments = _moments(aligned, encoder, len(means))
    out = to_host(_predict(predictor, moments, means, size, options.fitting(method, pair=True)))
    if out.fit.status & Status.SINGULAR:
        raise collinear(np.column_stack(encoder.columns), encoder.names, "the sample")
    if out.fit.status & Status.NOT_IDENTIFIED:
        raise _unidentified(aligned)
    analysis = ModelAnalysis(out, size, target, options.level)
    table = analysis.table(population._domains, gamma=out.gamma)
    fit, notes = labelled_fit(out.fit, encoder.names, method), _notes(aligned, weighted=False)
    return model_result(name, text, analysis, table, fit, notes, {"units": len(aligned.y)})


def _unidentified(aligned: Aligned) -> InputError:
    sampled = np.count_nonzero(aligned.n)
    if sampled == 1:
        reason = "only one domain has a sample"
    elif aligned.n.max() == 1:
        reason = "no domain has more than one unit"
    else:
        reason = (
            "the covariates leave no variation in the target within domains, or none between the "
            f"{sampled:,} sampled domains"
        )
    return InputError(
        f"The variances within and between domains cannot both be estimated: {reason}. Use fewer "
        "covariates, or regression_synthetic."
    )


@entry(ModelOptions)
def synth_a(
    formula: str,
    survey: Survey,
    population: Population,
    *,
    method: Literal["reml", "ml"] = "reml",
    target: Target = "mean",
    **options: Unpack[ModelKeywords],
) -> Result:
    """Synth A: X̄_d′β̂, with β̂ from the nested-error model y = x′β + u_d + e.

    Its MSE, σ²_u + X̄_d′C X̄_d, counts the domain effect that the estimate leaves out. The model
    ignores the design weights.

    Args:
        formula: The target and its covariates, as in "y ~ x1 + x2".
        method: "reml" or "ml".
        target: Estimate each domain's "mean" or its "total".
    """
    settings = ModelOptions(**options)
    return _nested_error(
        "Synth A", core.synth_a, formula, survey, population, method, target, settings
    )


@entry(ModelOptions)
def unit_eblup(
    formula: str,
    survey: Survey,
    population: Population,
    *,
    method: Literal["reml", "ml"] = "reml",
    target: Target = "mean",
    **options: Unpack[ModelKeywords],
) -> Result:
    """The EBLUP under the nested-error model: Synth A plus a share of the domain's mean residual.

    If the population has sizes, the sampled units count as known. The model ignores the design
    weights.

    Args:
        formula: The target and its covariates, as in "y ~ x1 + x2".
        method: "reml" or "ml".
        target: Estimate each domain's "mean" or its "total".
    """
    settings = ModelOptions(**options)
    return _nested_error(
        "unit-level EBLUP", core.unit_eblup, formula, survey, population, method, target, settings
    )


@entry(ModelOptions)
def synth_b(
    formula: str,
    survey: Survey,
    population: Population,
    *,
    method: Literal["reml", "ml", "moments", "adjusted"] = "reml",
    sampling_variance: Literal["pooled", "common"] = "pooled",
    target: Target = "mean",
    **options: Unpack[ModelKeywords],
) -> Result:
    """Synth B: X̄_d′β̂, with β̂ from an area-level model of the domains' weighted sample means.

    Its MSE is σ²_u + X̄_d′C X̄_d. The covariates need only be in the population.

    Args:
        formula: The target and its covariates, as in "y ~ x1 + x2".
        method: "reml", "ml", "moments", or "adjusted", which keeps σ²_u positive.
        sampling_variance: "pooled": the pooled within-domain variance over n_d. "common": one
            variance for all domains, which σ²_u absorbs, so that β̂ is ordinary least squares.
        target: Estimate each domain's "mean" or its "total".
    """
    settings = ModelOptions(**options)
    choose("method", method, area_level.METHODS)
    choose("sampling_variance", sampling_variance, ("pooled", "common"))
    parsed = parse(formula, survey, population)
    aligned = align(survey, population, (), parsed.response)
    if len(aligned.domains) > len(population._domains):
        raise InputError("Synth B needs the covariate means of every sampled domain.")
    encoder = Encoder(parsed.terms, _covariate_source(aligned, parsed.terms))
    means, size = _population_means(aligned, encoder, target)
    units = pad(aligned.y), pad(aligned.domain), pad(aligned.weights)
    fitting, pooled = settings.fitting(method, pair=False), sampling_variance == "pooled"
    out = to_host(_synth_b(*units, means, pooled, fitting))
    sampled = out.n > 0
    if sampled.sum() <= len(encoder.names):
        raise InputError(
            f"Synth B has {counted(len(encoder.names), 'coefficient')} and a variance to fit, from "
            f"only {counted(sampled.sum(), 'sampled domain')}. Use fewer covariates."
        )
    if out.fit.status & Status.SINGULAR:
        raise collinear(means[sampled], encoder.names, "the sampled domains' means", "domain")
    if out.fit.status & Status.NOT_IDENTIFIED:
        raise InputError(
            "The target does not vary within any domain, so there is no variance to pool. Use "
            "sampling_variance='common'."
        )
    analysis = ModelAnalysis(out, size, target, settings.level)
    table, fit = analysis.table(population._domains), labelled_fit(out.fit, encoder.names, method)
    notes = _notes(aligned, weighted=True)
    return model_result("Synth B", formula, analysis, table, fit, notes, {"units": len(aligned.y)})


def _covariate_source(aligned: Aligned, terms: Any) -> Any:
    """The table that defines Synth B's covariates: the population's, if it has their columns."""
    known = aligned.population._table
    names = [name for term in terms for factor in term for name in factor.variables(known)]
    sample = aligned.survey._table
    if all(name in known for name in names) or not all(name in sample for name in names):
        return known
    return sample.select(aligned.kept, names)
