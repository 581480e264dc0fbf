# The kinds of covariance, and Wald intervals from them.

information_types <- c("score", "observed", "centered")
covariance_types <- c(information_types, "sandwich", "corrected")

#' The degrees of freedom of the corrected sandwich
#' @param fit A `latentfim_fit`.
#' @noRd
sandwich_degrees <- function(fit) {
  between <- function(coding) length(setdiff(coding$columns, coding[["varying"]]))
  used <- if (fit$n_observations == fit$n_subjects) {
    sum(is_mean_parameter(fit))
  } else {
    1 + max(0, vapply(fit[["codings"]], between, 0))
  }
  if (fit$n_subjects > used) fit$n_subjects - used else NA
}

#' The degrees of freedom of the quantile in Wald's interval
#' @inheritParams sandwich_degrees
#' @param type String.
#' @noRd
interval_degrees <- function(fit, type) {
  if (check_choice(type, covariance_types, "type") == "corrected") sandwich_degrees(fit) else Inf
}

#' A fit's covariance of any type
#' @inheritParams interval_degrees
#' @noRd
covariance_of <- function(fit, type) {
  if (type != "corrected") {
    return(fit$covariance[[type]])
  }
  fit$covariance$sandwich * fit$n_subjects / sandwich_degrees(fit)
}

#' The parameters that `parm` picks
#' @param terms Character.
#' @param parm The argument of `confint()`.
#' @noRd
chosen_terms <- function(terms, parm) {
  if (missing(parm)) {
    parm <- terms
  }
  if (is.numeric(parm) && all(abs(parm) %in% seq_along(terms))) {
    parm <- terms[parm]
  }
  check_known(parm, terms, "parm")
  parm
}

#' The labels of an interval's ends, as `confint()` has them
#' @param level Number.
#' @return The two probabilities, named.
#' @noRd
interval_ends <- function(level) {
  ends <- (1 + c(-1, 1) * level) / 2
  stats::setNames(ends, paste(format(100 * ends, trim = TRUE, scientific = FALSE, digits = 3), "%"))
}

#' Wald intervals, each built on its parameter's scale
#' @param estimates Named numbers.
#' @param errors Numbers: their standard errors.
#' @param scales Character, recycled.
#' @inheritParams interval_ends
#' @param degrees Number: the degrees of freedom of Student's quantile.
#' @return Matrix with a row per parameter.
#' @noRd
wald_intervals <- function(estimates, errors, scales, level, degrees = Inf) {
  quantiles <- stats::qt(interval_ends(level), degrees)
  labels <- list(names(estimates), names(quantiles))
  intervals <- matrix(NA_real_, length(estimates), 2, dimnames = labels)
  for (scale in unique(scales)) {
    functions <- scale_functions(scale)
    at <- which(scales == scale & !is.na(errors))
    margins <- outer(errors[at] * functions$slope(estimates[at]), quantiles)
    intervals[at, ] <- functions$from(functions$to(estimates[at]) + margins)
  }
  intervals
}
