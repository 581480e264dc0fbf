//! Finding the terms of a formula that only add to a parameter, on its transformed scale.
//!
//! In `Cl * (wt / 70)^b`, with `Cl` used nowhere else, the power *lodges* with its *host* `Cl`: changing `b`
//! does to a subject just what adding to `log(Cl)` does.

use super::problem::Problem;
use super::specification::Term;
use crate::expr::Expr;
use crate::formula::reaching;
use crate::transform::Transform;
use rustc_hash::FxHashMap;

/// A term that has one value in each subject and holds no random effect.
#[derive(Debug, Clone, Copy)]
pub struct Lodger {
    pub term: usize,
    pub host: usize,
    pub role: Role,
}

/// The host gains the `sign` times the term, or times its logarithm if it `is_factor`.
#[derive(Debug, Clone, Copy)]
pub struct Role {
    pub is_factor: bool,
    pub sign: f64,
}

impl Role {
    /// The sign with which each of a call's `operands` enters it, if the call is a sum or a product as the role asks.
    fn signs(self, name: &str, operands: usize) -> Option<&'static [f64]> {
        match (self.is_factor, name, operands) {
            (false, "+", 2) | (true, "*", 2) => Some(&[1.0, 1.0]),
            (false, "-", 2) | (true, "/", 2) => Some(&[1.0, -1.0]),
            (false, "-", 1) => Some(&[-1.0]),
            _ => None,
        }
    }

    fn times(self, sign: f64) -> Self {
        Self { sign: self.sign * sign, ..self }
    }
}

/// A formula in which terms of equal value are one, and lodgers are cut off as they are found.
pub struct Lodgings<'a> {
    terms: &'a [Term],
    transforms: &'a [Transform],
    operands: Vec<Vec<usize>>,
    /// How often each term is used, and by which term last.
    uses: Vec<usize>,
    users: Vec<Option<usize>>,
    /// Whether it holds something that no lodger may, and whether it holds a parameter.
    is_barred: Vec<bool>,
    has_parameter: Vec<bool>,
    pub lodgers: Vec<Lodger>,
}

fn parameter_of(term: &Term) -> Option<usize> {
    match *term {
        Term::Parameter(index) | Term::Transformed(index) => Some(index),
        _ => None,
    }
}

impl<'a> Lodgings<'a> {
    /// `values` are the terms' own, and `random` the parameters that have random effects.
    pub fn new(problem: &'a Problem, values: &[Expr], random: &[usize]) -> Self {
        let specification = problem.specification;
        let (terms, mut firsts) = (&specification.terms[..], FxHashMap::default());
        let same: Vec<usize> =
            values.iter().enumerate().map(|(term, &value)| *firsts.entry(value).or_insert(term)).collect();
        let operands: Vec<Vec<usize>> =
            terms.iter().map(|term| term.operands().into_iter().map(|own| same[own]).collect()).collect();
        let (mut uses, mut users) = (vec![0; terms.len()], vec![None; terms.len()]);
        specification.responses.iter().flat_map(|own| own.terms()).for_each(|term| uses[same[term]] += 1);
        for term in (0..terms.len()).rev() {
            if uses[term] > 0 || matches!(terms[term], Term::Describes { .. }) {
                for &operand in &operands[term] {
                    (uses[operand], users[operand]) = (uses[operand] + 1, Some(term));
                }
            }
        }
        let is_barred = |_, term: &Term| match term {
            Term::Parameter(index) | Term::Transformed(index) => random.contains(index),
            Term::Column(index) => problem.shape.is_constant.get(*index) != Some(&true),
            Term::Number(_) | Term::Call(..) | Term::Distribution(..) => false,
            Term::Time
            | Term::State(_)
            | Term::Concentration(_)
            | Term::Describes { .. }
            | Term::External => true,
        };
        Self {
            terms,
            transforms: &specification.transforms,
            operands,
            uses,
            users,
            is_barred: reaching(terms, is_barred),
            has_parameter: reaching(terms, |_, term| parameter_of(term).is_some()),
            lodgers: Vec::new(),
        }
    }

    fn leaves(&self, parameter: usize) -> impl Iterator<Item = usize> {
        (0..self.terms.len()).filter(move |&term| parameter_of(&self.terms[term]) == Some(parameter))
    }

    /// Whether the formula needs a parameter anywhere but in the lodgers.
    pub fn needs(&self, parameter: usize) -> bool {
        self.leaves(parameter).any(|leaf| self.uses[leaf] > 0)
    }

    /// Whether some lodger holds a parameter.
    pub fn is_in_lodger(&self, parameter: usize) -> bool {
        let holds = reaching(self.terms, |_, term| parameter_of(term) == Some(parameter));
        self.lodgers.iter().any(|lodger| holds[lodger.term])
    }

    /// Takes in whatever stands beside the `host`, for as long as nothing else uses their sum or product.
    pub fn take_in(&mut self, host: usize) {
        let used: Vec<usize> = self.leaves(host).filter(|&leaf| self.uses[leaf] > 0).collect();
        let [mut at] = used[..] else { return };
        let is_factor = match (&self.terms[at], self.transforms[host]) {
            (Term::Transformed(_), _) | (_, Transform::Identity) => false,
            (_, Transform::Log) => true,
            (_, Transform::Logit | Transform::Probit) => return,
        };
        // A host moves, so it may stand in no later lodger.
        let holds = reaching(self.terms, |_, term| parameter_of(term) == Some(host));
        self.is_barred.iter_mut().zip(holds).for_each(|(is_barred, holds)| *is_barred |= holds);
        let mut role = Role { is_factor, sign: 1.0 };
        while let Some(user) = self.users[at].filter(|_| self.uses[at] == 1) {
            let (Term::Call(name, _), operands) = (&self.terms[user], self.operands[user].clone()) else {
                return;
            };
            match (role.signs(name, operands.len()), role.is_factor, name.as_str()) {
                (Some(signs), ..) => {
                    let Some(own) = operands.iter().position(|&operand| operand == at) else { return };
                    role = role.times(signs[own]);
                    for other in (0..operands.len()).filter(|&other| other != own) {
                        self.lodge(operands[other], host, role.times(signs[other]));
                    }
                }
                (None, false, "exp") | (None, true, "log") => role.is_factor = !role.is_factor,
                _ => return,
            }
            at = user;
        }
    }

    /// Takes a term, or else those of its summands or factors that can be taken.
    fn lodge(&mut self, term: usize, host: usize, role: Role) {
        let mut parts = vec![(term, role)];
        while let Some((term, role)) = parts.pop() {
            if !self.has_parameter[term] {
                continue;
            }
            if !self.is_barred[term] {
                self.lodgers.push(Lodger { term, host, role });
                self.cut(term);
            } else if let (Term::Call(name, _), 1) = (&self.terms[term], self.uses[term]) {
                let operands = self.operands[term].iter().copied();
                match role.signs(name, operands.len()) {
                    Some(signs) => parts.extend(operands.zip(signs.iter().map(|&sign| role.times(sign)))),
                    None if role.is_factor && name == "exp" => {
                        parts.extend(operands.map(|own| (own, Role { is_factor: false, ..role })));
                    }
                    None => {}
                }
            }
        }
    }

    /// Takes away one use of a term, and with its last those that it makes of others.
    fn cut(&mut self, term: usize) {
        let mut dropped = vec![term];
        while let Some(term) = dropped.pop() {
            self.uses[term] -= 1;
            // The use that is left may not be the one that was noted.
            self.users[term] = None;
            if self.uses[term] == 0 {
                dropped.extend(&self.operands[term]);
            }
        }
    }
}
