# Warnings about a fit's numerical error, and about the limit on work that caused the error. The
# core's `excess_error` is the numerical error as a multiple of its target.

#' A sentence on why a refined fit did no more work
#' @inheritParams fit_findings
#' @noRd
effort_advice <- function(fit) {
  diagnosis <- fit$diagnosis
  if (isTRUE(diagnosis$rounding > diagnosis$standard_error_error / 2)) {
    paste("Double precision is running out.", centring_advice)
  } else if (is.null(fit$control[["precision"]])) {
    "More work was gaining little. Set `saem_control(precision = )`, or drop a random effect."
  } else {
    "The integrals are already at their largest size. Fewer random effects would help."
  }
}

#' A sentence on a target that was missed by too little for a warning
#' @inheritParams fit_findings
#' @return String or NULL.
#' @noRd
describe_near_miss <- function(fit) {
  diagnosis <- fit$diagnosis
  is_near_miss <- diagnosis$excess_error > near_miss && diagnosis$excess_error <= 2
  if (is_near_miss && fit$is_refined && !is_out_of_time(fit)) {
    fill_in(
      "The numerical error is a little above its target: ",
      "up to {signif(100 * diagnosis$standard_error_error, 2)}% of a standard error, ",
      "and {signif(diagnosis$log_likelihood_error, 2)} in the log-likelihood. {effort_advice(fit)}"
    )
  }
}

# The numerical error is itself an estimate, so a smaller excess than this means nothing.
near_miss <- 1.25

#' The finding that the numerical error is more than twice its target
#' @inheritParams fit_findings
#' @noRd
accuracy_finding <- function(fit) {
  diagnosis <- fit$diagnosis
  if (diagnosis$excess_error <= 2 || length(fit$flags$unbounded)) {
    return(NULL)
  }
  errors <- pmax(fit$relative_error$score, fit$relative_error$observed, na.rm = TRUE)
  worst <- names(fit$coefficients)[which.max(errors)]
  of_errors <- if (length(worst)) {
    percent <- signif(100 * diagnosis$standard_error_error, 2)
    paste0("up to ", percent, "% of a standard error (that of ", ticked(worst), ")")
  }
  of_likelihood <- if (fit$is_refined) {
    paste(signif(diagnosis$log_likelihood_error, 2), "in the log-likelihood")
  }
  finding(
    "inaccurate",
    "The numerical error is not small: ",
    paste(c(of_errors, of_likelihood) %||% "there is no standard error yet", collapse = " and "),
    ". ",
    if (fit$is_refined) effort_advice(fit) else "Use more `iterations`, or `refine = TRUE`.",
    terms = worst
  )
}
