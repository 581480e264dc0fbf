//! Label symmetry: classes that can change places without changing the model are put in a fixed order.

use crate::linalg::Matrix;
use crate::mixed::model::Model;
use crate::mixed::specification::Specification;

/// Two classes are alike if they differ in less than this share of their subjects.
const ALIKE: f64 = 0.1;

/// Whether no class is told from the others by a fixed value or a bound.
pub fn are_exchangeable(specification: &Specification) -> bool {
    let Specification { classes, free, bounds, .. } = specification;
    let limits =
        |slot: usize| bounds.iter().find(|bound| bound.slot == slot).map(|bound| (bound.lower, bound.upper));
    let is_like_first = |slot: usize| limits(slot) == classes.origin(slot).and_then(limits);
    classes
        .varied
        .iter()
        .copied()
        .chain(classes.plain..free.len())
        .all(|slot| free[slot] && is_like_first(slot))
}

/// `working` with the classes in the order of their key, if they are exchangeable.
pub fn ordered(model: &Model, working: &[f64]) -> Vec<f64> {
    let (problem, classes) = (model.problem, &model.layout.classes);
    let theta = problem.for_caller(&model.layout.to_reported(problem.specification, working));
    let key = |class: usize| theta[classes.slot(class, classes.key)];
    let mut order: Vec<usize> = (0..classes.count).collect();
    order.sort_by(|&a, &b| key(a).total_cmp(&key(b)));
    match are_exchangeable(problem.specification) && !order.is_sorted() {
        true => classes.relabelled(working, &order),
        false => working.to_vec(),
    }
}

/// Whether, whatever their labels, every class in `one` has much the same subjects as some class in the `other`.
/// Both hold probabilities, with a row per class and a column per subject.
pub fn are_alike(one: &Matrix, other: &Matrix) -> bool {
    let matches = |a: usize, b: usize| {
        let pairs = || (0..one.columns()).map(|i| (one[(a, i)], other[(b, i)]));
        pairs().map(|(p, q)| (p - q).abs()).sum::<f64>() < ALIKE * pairs().map(|(p, q)| p + q).sum::<f64>()
    };
    (0..one.rows()).all(|a| (0..other.rows()).any(|b| matches(a, b)))
}
