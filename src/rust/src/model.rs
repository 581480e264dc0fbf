//! Reading the description of a mixed-effects model, and its records.

use crate::input::{Fields, damaged, positions};
use extendr_api::prelude::*;
use latentfim_core::Result;
use latentfim_core::distribution::{DISTRIBUTIONS, LocationScale};
use latentfim_core::dynamics::{DoseAction, DosingRecords};
use latentfim_core::formula::StateProperty;
use latentfim_core::mixed::{
    AfterEvent, Block, Correlation, CorrelationKind, Description, ErrorModel, Hazard, Parameter, Records,
    Response, Role, Scale, Strata, Term, VarianceFunction,
};
use latentfim_core::special::Tail;
use latentfim_core::transform::Transform;

fn named_operands(operands: &Robj) -> Result<Vec<(String, usize)>> {
    let names = operands.names().into_iter().flatten().map(str::to_owned);
    Ok(names.zip(positions(operands, "operands")?).collect())
}

const PARTS: [(&str, StateProperty); 6] = [
    ("d/dt", StateProperty::Derivative),
    ("initial", StateProperty::Initial),
    ("f", StateProperty::Bioavailability),
    ("alag", StateProperty::Lag),
    ("rate", StateProperty::Rate),
    ("dur", StateProperty::Duration),
];

fn first(operands: &Robj) -> Result<usize> {
    positions(operands, "operands")?.first().copied().ok_or_else(|| damaged("operands"))
}

pub fn terms(terms: &Fields) -> Result<Vec<Term>> {
    let operands = terms.each("operands", |operands| Ok(operands.clone()))?;
    let steps = terms.texts("op")?.into_iter().zip(terms.slice("value")?).zip(&operands);
    steps
        .map(|((op, &value), operands)| {
            if let Some(&(_, part)) = PARTS.iter().find(|part| part.0 == op) {
                return Ok(Term::Describes { state: (value - 1.0) as usize, part, term: first(operands)? });
            }
            Ok(match op {
                "number" => Term::Number(value),
                "parameter" => Term::Parameter((value - 1.0) as usize),
                "transformed" => Term::Transformed((value - 1.0) as usize),
                "column" => Term::Column((value - 1.0) as usize),
                "pk_conc" => Term::Concentration(named_operands(operands)?),
                "external" => Term::External,
                "time" => Term::Time,
                "state" => Term::State((value - 1.0) as usize),
                "described" => Term::Call("+".into(), vec![first(operands)?]),
                name if DISTRIBUTIONS.iter().any(|entry| entry.name() == name) => {
                    let tail = (value != 0.0).then_some(if value < 0.0 { Tail::Lower } else { Tail::Upper });
                    Term::Distribution(name.to_owned(), tail, named_operands(operands)?)
                }
                name => Term::Call(name.to_owned(), positions(operands, "operands")?),
            })
        })
        .collect()
}

fn hazard(response: &Fields) -> Result<Hazard> {
    let operands = response.positions("operands")?;
    let term = |name: &str| response.positions(name).map(|terms| terms.first().copied());
    Ok(Hazard {
        rate: first(response.get("operands")?)?,
        log_survival: operands.get(1).copied(),
        entry: term("entry")?,
        event_after: term("event_after")?,
        after_event: match response.text("then")? {
            "repeat" => AfterEvent::Repeat,
            "stay" => AfterEvent::Stay,
            _ => AfterEvent::Leave,
        },
        event_columns: [response.positions("event_times")?, response.positions("event_counts")?],
        states: [None; 2],
    })
}

fn error_model(error: &Fields) -> Result<ErrorModel> {
    let arguments = named_operands(error.get("arguments")?)?;
    let is_student = arguments.iter().any(|(name, _)| name == "df");
    let column = |part: &Fields, name: &str| first(part.get(name)?);
    let strata = |part: Fields| -> Result<Strata> {
        Ok(Strata { column: column(&part, "code")?, count: part.count("count")?.max(1) })
    };
    let correlation = |part: Fields| -> Result<Correlation> {
        let kind = match part.text("kind")? {
            "rows" => CorrelationKind::Rows,
            "time" => CorrelationKind::Time,
            _ => CorrelationKind::Unstructured,
        };
        Ok(Correlation { kind, position: column(&part, "position")?, series: column(&part, "series")? })
    };
    Ok(ErrorModel {
        variance: VarianceFunction::named(error.text("variance")?).ok_or_else(|| damaged("variance"))?,
        family: LocationScale::named(error.text("transform")?, is_student)
            .ok_or_else(|| damaged("transform"))?,
        strata: error.maybe("strata", Fields::fields)?.map(strata).transpose()?,
        correlation: error.maybe("correlation", Fields::fields)?.map(correlation).transpose()?,
        arguments,
    })
}

fn response(response: &Fields) -> Result<Response> {
    let first = || first(response.get("operands")?);
    Ok(match response.text("family")? {
        "mean" => Response::Mean(first()?, error_model(&response.fields("error")?)?),
        "log_density" => Response::LogDensity(first()?),
        name @ ("dcategorical" | "dcumulative") => Response::Categories {
            terms: response.positions("operands")?,
            is_cumulative: name == "dcumulative",
        },
        "hazard" => Response::Hazard(hazard(response)?),
        name => Response::Distribution(name.to_owned(), named_operands(response.get("operands")?)?),
    })
}

fn block(block: &Fields) -> Result<Block> {
    Ok(Block {
        parameters: block.positions("parameters")?,
        level: block.maybe("level", Fields::count)?.unwrap_or(0),
        copy_targets: block.maybe("copies", Fields::each_positions)?.unwrap_or_default(),
    })
}

fn parameters(table: &Fields, free: &[bool]) -> Result<Vec<Parameter>> {
    let inputs = table.optional_positions("input")?;
    let covariates = table.optional_positions("covariate")?;
    let classes = table.optional_positions("class")?;
    let are_odds = table.flags("is_odds")?;
    let are_deviations = table.flags("is_deviation")?;
    let [lower, upper] = [table.slice("lower")?, table.slice("upper")?];
    let parameter = |k: usize| {
        Some(Parameter {
            role: match (*inputs.get(k)?, *covariates.get(k)?, are_odds.get(k)?) {
                (Some(input), ..) => Role::Value(input),
                (_, Some(covariate), _) => Role::Coefficient(covariate),
                (.., true) => Role::Odds,
                _ => Role::Dispersion,
            },
            scale: if *are_deviations.get(k)? { Scale::Square } else { Scale::Same },
            class: *classes.get(k)?,
            is_free: free[k],
            lower: *lower.get(k)?,
            upper: *upper.get(k)?,
        })
    };
    (0..free.len()).map(parameter).collect::<Option<_>>().ok_or_else(|| damaged("parameters"))
}

/// From the input's `model` and `free`.
pub fn description(input: &Fields) -> Result<Description> {
    let model = input.fields("model")?;
    let transform = |name: &str| Transform::named(name).ok_or_else(|| damaged("transform"));
    Ok(Description {
        terms: terms(&model.fields("terms")?)?,
        responses: model.each("responses", |item| response(&Fields::of(item, "responses")?))?,
        transforms: model.texts("transforms")?.into_iter().map(transform).collect::<Result<_>>()?,
        covariate_targets: model.positions("covariate_targets")?,
        blocks: model.each("blocks", |item| block(&Fields::of(item, "blocks")?))?,
        dose_columns: model.positions("dose_columns")?,
        parameters: parameters(&model.fields("parameters")?, &input.flags("free")?)?,
        class_key: model.positions("class_key")?.first().copied().unwrap_or(0),
        has_references: model.flags("has_references")? == [true],
    })
}

pub fn records(data: &Fields) -> Result<Records> {
    let action = |number: usize| DoseAction::ALL.get(number).copied().ok_or_else(|| damaged("action"));
    let dosing = |given: Fields| {
        Ok(DosingRecords {
            time: given.numbers("time")?,
            amount: given.numbers("amount")?,
            rate: given.numbers("rate")?,
            duration: given.numbers("duration")?,
            compartment: given.positions("compartment")?,
            interval: given.numbers("interval")?,
            additional: given.counts("additional")?,
            steady_state: given.counts("steady_state")?,
            reset: given.flags("reset")?,
            action: given.counts("action")?.into_iter().map(action).collect::<Result<_>>()?,
        })
    };
    Ok(Records {
        subject: data.positions("subject")?,
        groups: data.maybe("groups", Fields::each_positions)?.unwrap_or_default(),
        history: data.maybe("history", Fields::positions)?.unwrap_or_default(),
        observed: data.flags("observed")?,
        endpoint: data.maybe("endpoint", Fields::positions)?.unwrap_or_default(),
        follows: data.maybe("follows", Fields::counts)?.unwrap_or_default(),
        response: data.numbers("response")?,
        censoring: data.numbers("censoring")?,
        limit: data.maybe("limit", Fields::numbers)?.unwrap_or_default(),
        is_truncated: data.maybe("is_truncated", Fields::flags)?.is_some(),
        columns: data.columns("columns")?,
        covariates: data.columns("covariates")?,
        dosing: data.maybe("events", Fields::fields)?.map(dosing).transpose()?,
    })
}
