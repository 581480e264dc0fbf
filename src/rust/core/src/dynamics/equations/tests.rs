//! The methods on an equation with a known solution, and what is recognised in the form of others.

use super::Equations;
use super::methods::Step;
use crate::dynamics::Dosing;
use crate::expr::{Expr, Graph, Place, Routine, RoutineMemory};
use crate::formula::{StateProperty, Term};
use crate::transform::Transform;

/// One step of `x' = -rate (x² - sin² t) + cos t` from its solution `sin t`: the error, and its estimate.
fn errors(is_stiff: bool, rate: f64, length: f64) -> [f64; 2] {
    fn slopes<'g>(rate: f64) -> impl Fn(Expr<'g>, &[Expr<'g>]) -> crate::Result<Vec<Expr<'g>>> {
        use crate::expr::Unary::{Cos, Sin};
        move |time, x| Ok(vec![time.unary(Cos) - rate * (x[0].square() - time.unary(Sin).square())])
    }
    let graph = Graph::default();
    let (from, position) = ([graph.constant(1f64.sin())], graph.constant(1.0));
    let step = Step {
        slopes: &slopes(rate),
        states: &[0],
        from: &from,
        position,
        length: graph.constant(length),
        on_stage: &|_| {},
    };
    let outputs = if is_stiff { step.stiff() } else { step.explicit() }.unwrap().concat();
    let mut memory = RoutineMemory::default();
    memory.values.reshape(0, 8);
    Routine::new(&graph, &outputs, |_| Place::Zero, |_| 0).run(0, &mut memory);
    [memory.out[0][0] - (1.0 + length).sin(), memory.out[1][0]].map(f64::abs)
}

#[test]
fn both_methods_have_order_five_and_estimates_of_order_four() {
    for is_stiff in [false, true] {
        let (long, short) = (errors(is_stiff, 1.0, 0.04), errors(is_stiff, 1.0, 0.02));
        let orders = [0, 1].map(|k| (long[k] / short[k]).log2());
        assert!((orders[0] - 6.0).abs() < 0.5 && (orders[1] - 5.0).abs() < 0.5, "{orders:?}");
    }
}

#[test]
fn only_the_stiff_method_steps_over_a_fast_rate() {
    assert!(errors(true, 1e6, 0.1)[0] < 1e-5);
    assert!(errors(false, 1e6, 0.1)[1] > 1.0);
}

/// Each equation is a sum of flows: a sign, a parameter, a state, and that state's power.
fn recognise(flows: &[&[(f64, usize, usize, f64)]]) -> Equations {
    let mut terms = Vec::new();
    let mut add = |term: Term| {
        terms.push(term);
        terms.len() - 1
    };
    for (state, flows) in flows.iter().enumerate() {
        let mut sum = add(Term::Number(0.0));
        for &(sign, parameter, source, power) in *flows {
            let operands =
                [Term::Number(sign), Term::Parameter(parameter), Term::State(source), Term::Number(power)]
                    .map(&mut add);
            let amount = add(Term::Call("^".into(), operands[2..].to_vec()));
            let rate = add(Term::Call("*".into(), operands[..2].to_vec()));
            let flow = add(Term::Call("*".into(), vec![rate, amount]));
            sum = add(Term::Call("+".into(), vec![sum, flow]));
        }
        add(Term::Describes { state, part: StateProperty::Derivative, term: sum });
    }
    Equations::new(&terms, &[Transform::Log; 4], &[], &Dosing::default()).unwrap().unwrap()
}

#[test]
fn each_kind_of_system_takes_its_own_path() {
    let depot = [(-1.0, 0, 0, 1.0)];
    let central = [(1.0, 0, 0, 1.0), (-1.0, 1, 1, 1.0), (-1.0, 2, 1, 1.0), (1.0, 3, 2, 1.0)];
    let tissue = [(1.0, 2, 1, 1.0), (-1.0, 3, 2, 1.0)];
    assert!(!recognise(&[&depot, &central, &tissue]).needs_solver());

    let growing = [(1.0, 0, 0, 1.0), (1.0, 1, 1, 1.0), (-1.0, 2, 1, 1.0), (1.0, 3, 2, 1.0)];
    assert!(!recognise(&[&depot, &growing, &tissue]).needs_solver());

    let metabolite = [(1.0, 1, 1, 1.0), (-1.0, 0, 3, 1.0)];
    let linear = recognise(&[&depot, &central, &tissue, &metabolite]);
    assert!(linear.needs_solver() && linear.structure.is_linear);

    let driven = recognise(&[&depot, &central, &tissue, &[(1.0, 1, 1, 1.0), (-1.0, 0, 3, 2.0)]]).structure;
    assert_eq!((&driven.groups[0].states[..], &driven.rest[..]), (&[0, 1, 2][..], &[3][..]));

    // A tissue that loses more than it returns is none of the usual compartments.
    let leaking = [(1.0, 2, 1, 1.0), (-1.0, 3, 2, 1.0), (-1.0, 1, 2, 1.0)];
    assert!(recognise(&[&depot, &central, &leaking]).structure.is_linear);
}
