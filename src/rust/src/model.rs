//! Reading a mixed-effects model and its data.

use crate::input::{Fields, damaged, positions};
use extendr_api::prelude::*;
use latentfim_core::Result;
use latentfim_core::distribution::DISTRIBUTIONS;
use latentfim_core::dynamics::DosingRecords;
use latentfim_core::formula::Part;
use latentfim_core::mixed::{
    AfterEvent, Block, Bound, Classes, ErrorModel, Hazard, Records, Response, Specification, Term,
};
use latentfim_core::special::Tail;
use latentfim_core::transform::Transform;

fn named_operands(operands: &Robj) -> Result<Vec<(String, usize)>> {
    let names = operands.names().into_iter().flatten().map(str::to_owned);
    Ok(names.zip(positions(operands, "operands")?).collect())
}

const PARTS: [(&str, Part); 6] = [
    ("d/dt", Part::Derivative),
    ("initial", Part::Initial),
    ("f", Part::Bioavailability),
    ("alag", Part::Lag),
    ("rate", Part::Rate),
    ("dur", Part::Duration),
];

fn first(operands: &Robj) -> Result<usize> {
    positions(operands, "operands")?.first().copied().ok_or_else(|| damaged("operands"))
}

fn terms(terms: &Fields) -> Result<Vec<Term>> {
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

fn response(response: &Fields) -> Result<Response> {
    let first = || first(response.get("operands")?);
    let family = response.text("family")?;
    if let Some(error) = ErrorModel::named(family) {
        return Ok(Response::Mean(first()?, error));
    }
    Ok(match family {
        "log_density" => Response::LogDensity(first()?),
        name @ ("dcategorical" | "dcumulative") => Response::Categories {
            terms: response.positions("operands")?,
            is_cumulative: name == "dcumulative",
        },
        "hazard" => Response::Hazard(Hazard {
            rate: first()?,
            entry: response.positions("operands")?.get(1).copied(),
            after_event: match response.text("then")? {
                "repeat" => AfterEvent::Repeat,
                "stay" => AfterEvent::Stay,
                _ => AfterEvent::Leave,
            },
            cumulative_state: None,
        }),
        name => Response::Distribution(name.to_owned(), named_operands(response.get("operands")?)?),
    })
}

fn block(block: &Fields) -> Result<Block> {
    Ok(Block {
        parameters: block.positions("parameters")?,
        level: block.maybe("level", Fields::count)?.unwrap_or(0),
        stand_ins: block.maybe("stand_ins", Fields::each_positions)?.unwrap_or_default(),
    })
}

fn classes(classes: Fields) -> Result<Classes> {
    let (first, mut varied) = (classes.count("covariates")?, classes.positions("varied")?);
    let key = *varied.first().ok_or_else(|| damaged("classes"))?;
    varied.sort_unstable();
    let membership = first..first + classes.count("membership")?;
    Ok(Classes {
        count: classes.count("count")?.max(1),
        plain: classes.count("plain")?,
        varied,
        key,
        membership,
    })
}

fn bounds(bounds: Fields) -> Result<Vec<Bound>> {
    let limits = bounds.numbers("lower")?.into_iter().zip(bounds.numbers("upper")?);
    let bound = |(slot, (lower, upper))| Bound { slot, lower, upper };
    Ok(bounds.positions("slot")?.into_iter().zip(limits).map(bound).collect())
}

pub fn specification(model: &Fields) -> Result<Specification> {
    let transform = |name| match name {
        "identity" => Ok(Transform::Identity),
        "log" => Ok(Transform::Log),
        "logit" => Ok(Transform::Logit),
        "probit" => Ok(Transform::Probit),
        _ => Err(damaged("transform")),
    };
    Ok(Specification {
        terms: terms(&model.fields("terms")?)?,
        responses: model.each("responses", |item| response(&Fields::of(item, "responses")?))?,
        transforms: model.texts("transforms")?.into_iter().map(transform).collect::<Result<_>>()?,
        covariate_targets: model.positions("effects")?,
        blocks: model.each("blocks", |item| block(&Fields::of(item, "blocks")?))?,
        classes: model.maybe("classes", Fields::fields)?.map(classes).transpose()?.unwrap_or_default(),
        free: model.flags("free")?,
        bounds: model.maybe("bounds", Fields::fields)?.map(bounds).transpose()?.unwrap_or_default(),
        dose_columns: model.maybe("dose_columns", Fields::positions)?.unwrap_or_default(),
    }
    .with_hazard_states())
}

pub fn records(data: &Fields) -> Result<Records> {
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
        })
    };
    Ok(Records {
        subject: data.positions("subject")?,
        groups: data.maybe("groups", Fields::each_positions)?.unwrap_or_default(),
        observed: data.flags("observed")?,
        endpoint: data.maybe("endpoint", Fields::positions)?.unwrap_or_default(),
        follows: data.maybe("follows", Fields::counts)?.unwrap_or_default(),
        response: data.numbers("response")?,
        censoring: data.numbers("censoring")?,
        limit: data.maybe("limit", Fields::numbers)?.unwrap_or_default(),
        columns: data.columns("columns")?,
        covariates: data.columns("covariates")?,
        dosing: data.maybe("events", Fields::fields)?.map(dosing).transpose()?,
    })
}
