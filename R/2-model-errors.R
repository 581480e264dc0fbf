# The error models of a Gaussian mean f. To add one, add an entry here and its variance function in
# the core.
#
# The response is normal on the `scale`. Its variance there is the sum, over the parameters in
# `powers`, of the parameter times f to that power.
error_models <- list(
  constant = list(scale = "identity", powers = c(sigma2 = 0)),
  proportional = list(scale = "identity", powers = c(sigma2.prop = 2)),
  combined = list(scale = "identity", powers = c(sigma2 = 0, sigma2.prop = 2)),
  exponential = list(scale = "log", powers = c(sigma2 = 0))
)

#' Whether error models have a property; FALSE for NA
#' @param errors Character.
#' @param test Function of an entry of `error_models`.
#' @noRd
error_has <- function(errors, test) errors %in% names(Filter(test, error_models))

#' Whether error models are normal on the log scale
#' @inheritParams error_has
#' @noRd
is_log_error <- function(errors) error_has(errors, \(model) model$scale == "log")

#' Whether error models have a part that grows with the prediction
#' @inheritParams error_has
#' @noRd
has_proportional_part <- function(errors) error_has(errors, \(model) any(model$powers > 0))

#' Whether error models vanish with the prediction, which must therefore be above zero
#' @inheritParams error_has
#' @noRd
is_relative_error <- function(errors) {
  error_has(errors, \(model) model$scale == "log" || all(model$powers > 0))
}

#' Observations in which each Gaussian mean has its error model and that model's parameters
#' @param observations List: a model's.
#' @param error The argument of `mixed_model()`.
#' @param deviations NULL, or character: names for all the residual parameters, which are then
#'   standard deviations.
#' @noRd
with_error_models <- function(observations, error, deviations = NULL) {
  endpoints <- observations$endpoints
  is_mean <- vapply(endpoints, `[[`, "", "family") == "mean"
  errors <- check_error(error, is_mean)
  taken <- 0
  for (k in which(is_mean)) {
    name <- names(endpoints)[k]
    error <- errors[[name %||% 1]]
    terms <- paste0(names(error_models[[error]]$powers), if (length(name)) ".", name)
    endpoints[[k]][c("error", "residual_terms", "residual_scale")] <- if (length(deviations)) {
      list(error, deviations[taken + seq_along(terms)], "sd")
    } else {
      list(error, terms, "variance")
    }
    taken <- taken + length(terms)
  }
  replace(observations, "endpoints", list(endpoints))
}

#' The error model of a Gaussian mean, or of each endpoint that is one
#' @inheritParams with_error_models
#' @param is_mean Logical, one per endpoint, and named if there are several.
#' @noRd
check_error <- function(error, is_mean) {
  gaussian <- names(which(is_mean))
  if (is.null(names(is_mean))) {
    error <- errors <- check_choice(error, names(error_models), "error")
  } else {
    error <- unlist(error)
    if (length(error) > 1 && !has_unique_names(error)) {
      abort("argument", "`error` must be one string, or strings named by endpoint.")
    }
    lapply(error, check_choice, names(error_models), "error")
    check_known(names(error), gaussian, "error", "endpoints with a Gaussian mean")
    errors <- replace(on_scale("constant", gaussian), names(error) %||% gaussian, error)
  }
  if (!any(is_mean) && any(error != "constant")) {
    abort(
      "argument",
      "`error` describes a Gaussian mean, but this model gives the distribution itself."
    )
  }
  errors
}
