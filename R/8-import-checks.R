# Checking that a fit which was rebuilt from another package's is the same fit.

#' Check a rebuilt fit against its source, mark it as converted, and raise its warnings
#' @param fit A `latentfim_fit`.
#' @param source List of what the other package reports about its fit: its `origin` (the package and
#'   its method) and the number of `observations`; where known, the number of estimated `parameters`
#'   and the `log_likelihood`, or its range; and what `check_predictions()` reads.
#' @noRd
finish_conversion <- function(fit, source) {
  check_same_count(fit$n_observations, source$observations, "observation", "data")
  check_same_count(length(coef(fit)), source$parameters, "estimated parameter", "unsupported")
  check_predictions(fit, source)
  rebuilt <- logLik(fit)
  check_log_likelihood(c(rebuilt), source$log_likelihood, 5 * attr(rebuilt, "numerical.error"))
  fit$origin <- source$origin
  fit <- with_perfect_rows(fit)
  raise(fit_findings(fit))
  fit
}

#' Stop because the rebuilt model is not the other package's
#' @param cause String: the likely cause, "data" or "unsupported", which is the error's second
#'   class.
#' @param ... Strings: how the rebuilt model differs.
#' @noRd
refuse_mismatch <- function(cause, ...) {
  error <- new_condition(
    "error",
    cause,
    "This fit cannot be converted: the rebuilt model ",
    ...,
    ". ",
    if (cause == "data") {
      "Have the fit's data or functions changed since it was made?"
    } else {
      "The fit may have a constraint or a feature that latentfim does not model."
    }
  )
  stop(structure(error, class = c("latentfim_error_mismatch", class(error))))
}

#' Stop unless a count agrees with the original fit's
#' @param ours Number.
#' @param theirs NULL or a number.
#' @param noun String: what is counted.
#' @inheritParams refuse_mismatch
#' @noRd
check_same_count <- function(ours, theirs, noun, cause) {
  if (!is.null(theirs) && ours != theirs) {
    refuse_mismatch(cause, "has ", counted(ours, noun), " where the fit has ", theirs)
  }
}

#' Stop unless a log-likelihood agrees with the original fit's
#' @param ours Number.
#' @param theirs NULL, a number, or a range whose lower end is the value to quote.
#' @param error Number: the allowance for numerical integration.
#' @noRd
check_log_likelihood <- function(ours, theirs, error = 0) {
  if (is.null(theirs)) {
    return(invisible())
  }
  margin <- error + 1e-4 + 1e-7 * abs(theirs[[1]])
  if (!isTRUE(ours >= min(theirs) - margin && ours <= max(theirs) + margin)) {
    refuse_mismatch(
      "unsupported",
      sprintf("has the log-likelihood %.4f where the fit has ", ours),
      if (max(theirs) == Inf) "at least ",
      sprintf("%.4f", theirs[[1]])
    )
  }
}

#' Stop unless each value agrees with the original fit's
#' @param ours Numbers.
#' @param theirs NULL or numbers.
#' @param what String: the values' name in the message.
#' @noRd
check_same_values <- function(ours, theirs, what) {
  if (is.null(theirs)) {
    return(invisible())
  }
  # The tolerance is relative to the values' range, so that a large offset hides no difference.
  finite <- theirs[is.finite(theirs)]
  tolerance <- 1e-6 * diff(range(if (length(finite)) finite else 0)) + 1e-9 * abs(theirs)
  is_same <- ours == theirs | abs(ours - theirs) <= tolerance | (is.na(ours) & is.na(theirs))
  if (!isTRUE(all(is_same))) {
    refuse_mismatch("data", "does not give that fit's ", what)
  }
}

#' Stop unless a rebuilt fit predicts what its source does
#' @inheritParams finish_conversion
#' @param source List. For a mixture, each value's `density` or `posterior` probabilities. For a
#'   mixed model, the random `effects` with a row per observation, and given these the `fitted`
#'   values and, if known, the `conditional` log-likelihood.
#' @noRd
check_predictions <- function(fit, source) {
  if (inherits(fit, "latentfim_mixture_fit")) {
    check_same_values(predict(fit, type = "density"), c(source$density), "densities")
    check_same_values(c(predict(fit)), c(source$posterior), "class probabilities")
  }
  if (is.null(source$fitted)) {
    return(invisible())
  }
  problem <- problem_of(fit)
  observed <- observed_records(problem)
  firsts <- match(seq_along(problem$units$ids), problem$records$subject[observed])
  effects <- source$effects[firsts, colnames(fit$effects), drop = FALSE]
  inner <- Map(problem$units$nested, source[["nested"]] %||% list(), f = function(level, theirs) {
    first_rows <- match(seq_along(level$subject), level$record[observed])
    theirs$effects[first_rows, unlist(theirs$blocks), drop = FALSE]
  })
  rows <- predict_rows(problem, fit$theta, effects, inner)
  ours <- if (model_family(fit$model) == "log_density") rows$log_density else rows$mean
  check_same_values(ours[observed], c(source$fitted), "predictions")
  check_log_likelihood(sum(rows$log_density[observed]), source$conditional)
}
