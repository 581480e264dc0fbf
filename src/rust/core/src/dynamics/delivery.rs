//! How a dose enters the body, from its record and from the model's bioavailability, lag, rate and duration.

use super::dosing::{DoseAction, DoseColumn, Dosing, MODELLED_DURATION, MODELLED_RATE};
use crate::expr::Expr;
use crate::formula::StateProperty;

/// Gives the model's expression, if there is one, for a property of doses into a compartment.
pub type Routes<'a, 'g> = &'a dyn Fn(usize, StateProperty) -> Option<Expr<'g>>;

/// A field is NaN where the model's values are impossible.
pub struct Delivery<'g> {
    pub lag: Expr<'g>,
    pub amount: Expr<'g>,
    /// Zero for a bolus.
    pub flow: Expr<'g>,
    pub duration: Expr<'g>,
    /// Not zero for a steady-state infusion: one that has run for ever and stops at its record.
    pub is_plateau: Expr<'g>,
}

/// Selects `value` for the dose's `target`, among the compartments that are given doses.
pub fn by_target<'g>(dosing: &Dosing, target: Expr<'g>, value: impl Fn(usize) -> Expr<'g>) -> Expr<'g> {
    let first = value(dosing.targets.first().copied().unwrap_or(0));
    dosing.targets.iter().skip(1).fold(first, |others, &number| {
        target.equals(target.number(number as f64)).select(value(number), others)
    })
}

impl<'g> Delivery<'g> {
    pub fn new(dosing: &Dosing, dose: &dyn Fn(DoseColumn) -> Expr<'g>, routes: Routes<'_, 'g>) -> Self {
        let (target, code) = (dose(DoseColumn::Compartment), dose(DoseColumn::Rate));
        let (zero, number) = (target.number(0.0), |value: f64| target.number(value));
        // A record that turns a compartment off or on has no lag, and needs no bioavailability.
        let is_action = |action: DoseAction| dose(DoseColumn::DoseAction).equals(number(action.number()));
        let switching = DoseAction::SWITCHING.into_iter().filter(|_| !dosing.switched.is_empty());
        let is_switching = switching.fold(zero, |any, action| any + is_action(action));
        let modelled = |part: StateProperty, default: f64| {
            let value = by_target(dosing, target, |state| routes(state, part).unwrap_or(number(default)));
            is_switching.select(zero, value + value.nan_if_negative())
        };
        let is_plateau = if dosing.has_plateaus { dose(DoseColumn::Amount).is_zero() * code } else { zero };
        let amount = dose(DoseColumn::Amount) * modelled(StateProperty::Bioavailability, 1.0);
        let mut flow = if dosing.has_infusions { code } else { zero };
        if dosing.has_modelled_rates {
            let (is_modelled, rate) =
                (code.equals(number(MODELLED_RATE)), modelled(StateProperty::Rate, f64::NAN));
            flow = is_modelled.select(rate.is_zero().then(f64::NAN, rate), flow);
        }
        let mut duration = flow.select(amount / flow, zero);
        if dosing.has_durations {
            let (is_kept, is_modelled) =
                (code.at_most(number(MODELLED_DURATION)), code.equals(number(MODELLED_DURATION)));
            let kept =
                is_modelled.select(modelled(StateProperty::Duration, f64::NAN), dose(DoseColumn::Duration));
            (flow, duration) =
                (is_kept.select(kept.select(amount / kept, zero), flow), is_kept.select(kept, duration));
        }
        Self {
            lag: is_plateau.select(zero, modelled(StateProperty::Lag, 0.0)),
            amount,
            flow,
            duration,
            is_plateau,
        }
    }
}

/// Expressions that are zero at a row where the latest dose, given `since` earlier, just starts or ends.
pub fn gaps<'g>(dosing: &Dosing, since: Expr<'g>, routes: Routes<'_, 'g>) -> Vec<Expr<'g>> {
    let mut gaps = Vec::new();
    for &target in &dosing.targets {
        let start = routes(target, StateProperty::Lag).map_or(-since, |lag| lag - since);
        let end = routes(target, StateProperty::Duration)
            .filter(|_| dosing.has_durations)
            .map(|duration| start + duration);
        for gap in [start].into_iter().chain(end) {
            gaps.extend((!gaps.contains(&gap)).then_some(gap));
        }
    }
    gaps
}
