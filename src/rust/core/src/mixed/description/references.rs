//! Finding, in a formula that spells them out, each parameter's link, random effects and covariate effects.
//!
//! In nlmixr2's language these are separate names, as in `exp(tcl + eta.cl + b * log(WT / 70))` or
//! `tvcl * exp(eta.cl) * (WT / 70)^b`. Names that meet only in one such sum or product form a [`Reference`].

use crate::Result;
use crate::formula::{Term, damaged, reaching};
use crate::mixed::mu_referencing::{Summand, Uses};
use crate::transform::Transform;
use rustc_hash::FxHashMap;

/// What an input of the formula may become.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Input {
    /// A reference takes one random effect of each level.
    Effect {
        level: usize,
    },
    Parameter(Transform),
    /// A parameter whose transform the caller will choose to suit its reference.
    Unscaled {
        is_positive: bool,
    },
    /// Part of no reference.
    Other,
}

/// The formula sees these inputs only through `parameter + effects + coefficients * covariates`, in which a
/// parameter or a coefficient that `is_factor` stands by its logarithm.
#[derive(Debug, Clone)]
pub struct Reference {
    pub parameter: usize,
    pub is_factor: bool,
    pub effects: Vec<usize>,
    pub covariates: Vec<CovariateEffect>,
    /// The formula applies this transform's inverse to the sum, then multiplies by `width` and adds `low`.
    pub link: Transform,
    pub low: f64,
    pub width: f64,
}

/// A term `b * x`, `x^b` or, if the coefficient `b` `is_factor`, `b^x`.
#[derive(Debug, Clone)]
pub struct CovariateEffect {
    pub coefficient: usize,
    /// Whether the term is `coefficient^x`, whose logarithm is linear in the coefficient's logarithm.
    pub is_factor: bool,
    pub summand: Summand,
    /// The positions of all copies of the term.
    pub copies: Vec<usize>,
}

struct MuReferenceSearch<'a> {
    terms: &'a [Term],
    /// An input that has found its reference becomes [`Input::Other`].
    inputs: Vec<Input>,
    first_equal: Vec<usize>,
    uses: Uses<'a>,
    /// Whether a term is data alone, with one value in each subject.
    is_covariate: Vec<bool>,
}

/// `is_constant` says whether a column has one value in each subject.
pub fn find_references(
    terms: &[Term],
    outputs: &[usize],
    inputs: &[Input],
    is_constant: impl Fn(usize) -> bool,
) -> Result<Vec<Reference>> {
    let is_sound = |(position, term): (usize, &Term)| {
        term.operands().iter().all(|&operand| operand < position)
            && term.parameter().is_none_or(|k| k < inputs.len())
    };
    if !terms.iter().enumerate().all(is_sound) || outputs.iter().any(|&output| output >= terms.len()) {
        return Err(damaged());
    }
    let is_modelled = reaching(terms, |_, term| {
        !matches!(term, Term::Number(_) | Term::Column(_) | Term::Time | Term::Call(..))
    });
    let varies = reaching(terms, |_, term| {
        matches!(*term, Term::Time) || matches!(*term, Term::Column(k) if !is_constant(k))
    });
    let first_equal = first_equal(terms, |term| varies[term] && !is_modelled[term]);
    let mut search = MuReferenceSearch {
        terms,
        inputs: inputs.to_vec(),
        uses: Uses::new(terms, outputs, &first_equal),
        first_equal,
        is_covariate: (0..terms.len()).map(|term| !varies[term] && !is_modelled[term]).collect(),
    };
    // Random effects choose first, so that each gets the parameter nearest to it.
    let mut order: Vec<usize> = (0..inputs.len()).collect();
    order.sort_by_key(|&input| if let Input::Effect { level } = inputs[input] { level } else { usize::MAX });
    Ok(order.into_iter().filter_map(|input| search.reference_around(input)).collect())
}

/// For each term, the first that is written alike. All data that change within a subject count as alike: the
/// caller may have copied part of the formula to give the equations other rows' values, and a sum is still
/// one reference in all its copies.
fn first_equal(terms: &[Term], is_changing_data: impl Fn(usize) -> bool) -> Vec<usize> {
    let mut firsts = FxHashMap::default();
    let mut first_equal = Vec::new();
    for (position, term) in terms.iter().enumerate() {
        let key = match term {
            _ if is_changing_data(position) => (String::new(), Vec::new()),
            Term::Call(name, operands) => (name.clone(), operands.iter().map(|&k| first_equal[k]).collect()),
            other => (format!("{other:?}"), Vec::<usize>::new()),
        };
        first_equal.push(*firsts.entry(key).or_insert(position));
    }
    first_equal
}

impl MuReferenceSearch<'_> {
    /// The input that a term is, if the formula uses that input nowhere else.
    fn lone_input(&self, term: usize) -> Option<usize> {
        self.terms[term]
            .parameter()
            .filter(|&input| self.uses.is_lone(term) && self.uses.leaves(input) == [term])
    }

    /// The parameter that a term is, if it can be a summand, or a factor if `is_factor`.
    fn lone_parameter(&self, term: usize, is_factor: bool) -> Option<usize> {
        self.lone_input(term).filter(|&input| match self.inputs[input] {
            Input::Parameter(transform) => {
                Summand::of_leaf(self.terms, term, transform).is_some_and(|leaf| leaf.is_factor == is_factor)
            }
            Input::Unscaled { is_positive } => is_positive || !is_factor,
            Input::Effect { .. } | Input::Other => false,
        })
    }

    /// The reference of which an input is a random effect or the parameter.
    fn reference_around(&mut self, input: usize) -> Option<Reference> {
        let leaf = *self.uses.leaves(input).first()?;
        self.lone_input(leaf).filter(|_| self.inputs[input] != Input::Other)?;
        let start = Summand { term: leaf, is_factor: false, sign: 1.0 };
        let path = self.uses.climb(start);
        let beside = path.iter().filter_map(|&(_, beside)| beside);
        let parts = beside.flat_map(|beside| self.uses.split(beside, |_| false).into_iter().rev());
        let parts: Vec<Summand> = [start].into_iter().chain(parts).collect();

        let added = || parts.iter().filter(|part| part.sign > 0.0);
        let (parameter, is_factor) = added()
            .find_map(|part| Some((self.lone_parameter(part.term, part.is_factor)?, part.is_factor)))?;
        let mut effects: Vec<usize> = Vec::new();
        for effect in added().filter(|part| !part.is_factor).filter_map(|part| self.lone_input(part.term)) {
            let is_new_level = effects.iter().all(|&other| self.inputs[other] != self.inputs[effect]);
            if matches!(self.inputs[effect], Input::Effect { .. }) && is_new_level {
                effects.push(effect);
            }
        }
        let sum =
            path.iter().map(|&(whole, _)| whole).take_while(|whole| !whole.is_factor).last().unwrap_or(start);
        let link = if is_factor { Transform::Log } else { self.link_of(sum) };
        let is_plain = link == Transform::Identity && effects.is_empty();
        if is_plain || (parameter != input && !effects.contains(&input)) {
            return None;
        }
        let covariates: Vec<_> = parts.iter().filter_map(|&part| self.covariate_effect(part)).collect();
        for taken in
            covariates.iter().map(|effect| effect.coefficient).chain(effects.clone()).chain([parameter])
        {
            self.inputs[taken] = Input::Other;
        }
        let [low, width] = self.range_of(sum, link).unwrap_or([0.0, 1.0]);
        Some(Reference { parameter, is_factor, effects, covariates, link, low, width })
    }

    fn link_of(&self, sum: Summand) -> Transform {
        let call =
            self.uses.only_user(sum.term).filter(|_| sum.sign > 0.0).and_then(|user| self.uses.call(user));
        let named =
            Transform::NAMED.iter().find(|(.., inverse)| call.is_some_and(|(name, _)| name == *inverse));
        named.map_or(Transform::Identity, |&(link, ..)| link)
    }

    /// `low` and `width`, where a sum stands in `plogis(sum) * width + low` or the same with `pnorm()`.
    fn range_of(&self, sum: Summand, link: Transform) -> Option<[f64; 2]> {
        let number_beside = |term: usize, operator: &str| {
            let user = self.uses.only_user(term)?;
            let (name, &[_, second]) = self.uses.call(user)? else { return None };
            let Term::Number(number) = self.terms[second] else { return None };
            (name == operator).then_some((user, number))
        };
        let linked =
            self.uses.only_user(sum.term).filter(|_| matches!(link, Transform::Logit | Transform::Probit))?;
        let (product, width) = number_beside(linked, "*")?;
        Some([number_beside(product, "+")?.1, width])
    }

    fn covariate_effect(&self, summand: Summand) -> Option<CovariateEffect> {
        let (leaf, is_factor) = match self.uses.lone_call(summand.term)? {
            ("^", &[base, exponent]) if summand.is_factor && self.is_covariate[base] => (exponent, false),
            ("^", &[base, exponent]) if summand.is_factor && self.is_covariate[exponent] => (base, true),
            ("*" | "/", _) if !summand.is_factor => {
                let product = Summand { is_factor: true, sign: 1.0, ..summand };
                let mut factors = self.uses.split(product, |term| self.is_covariate[term]);
                factors.retain(|factor| !self.is_covariate[factor.term]);
                let [Summand { term, is_factor: true, sign: 1.0 }] = factors[..] else { return None };
                (term, false)
            }
            _ => return None,
        };
        let copies = (0..self.terms.len()).filter(|&term| self.first_equal[term] == summand.term).collect();
        Some(CovariateEffect {
            coefficient: self.lone_parameter(leaf, is_factor)?,
            is_factor,
            summand,
            copies,
        })
    }
}
