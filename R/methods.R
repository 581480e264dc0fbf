#' Methods for fits
#'
#' R's usual generics for the results of [fit_mixed()], [fit_mixture()] and [as_latentfim()].
#'
#' `coef()` gives the estimates of the free parameters. `nobs()` counts observations, not subjects,
#' and so does [BIC()]. `logLik()` has its numerical error in the attribute `numerical.error`; for a
#' fit that was not refined it is integrated when asked for.
#'
#' `confint()` gives Wald intervals, built on the log scale for variances and rates, the logit scale
#' for a mixture's weights, and a population value's own transform, so that they stay in range.
#'
#' @param object,x A fit.
#' @param parm Character or numbers: the parameters. The default is all.
#' @param level Number: the confidence level.
#' @param type String: the standard errors to use. See [std_errors()].
#' @param ... Not used.
#' @return What the generic usually does.
#' @seealso [summary.latentfim_fit()], [predict.latentfim_mixed_fit()], [anova.latentfim_fit()],
#'   [update.latentfim_fit()], [plot.latentfim_fit()], [latentfim-effects], [latentfim-tidiers].
#' @examples
#' fit <- fit_mixture(mixture_model("gaussian", 2), faithful$waiting)
#' coef(fit)
#' confint(fit)
#' AIC(fit)
#' @name latentfim-methods
NULL

#' @rdname latentfim-methods
#' @export
coef.latentfim_fit <- function(object, ...) check_fit(object)$coefficients

#' @rdname latentfim-methods
#' @export
nobs.latentfim_fit <- function(object, ...) check_fit(object)$n_observations

#' @rdname latentfim-methods
#' @export
logLik.latentfim_fit <- function(object, ...) {
  result <- check_fit(object)
  if (is.na(object$log_likelihood)) {
    result <- evaluate_problem(problem_of(object), object$theta)
  }
  error <- result$diagnosis$log_likelihood_error
  structure(
    result$log_likelihood,
    df = length(object$coefficients),
    nobs = object$n_observations,
    numerical.error = if (is.na(error)) 0 else error,
    class = "logLik"
  )
}

#' @rdname latentfim-methods
#' @export
formula.latentfim_fit <- function(x, ...) model_formula(check_fit(x)$model)

#' A formula for any model, since tools such as lmtest label a fit by it
#' @param model A `latentfim_model`.
#' @noRd
model_formula <- function(model) UseMethod("model_formula")

#' @export
model_formula.latentfim_mixed_model <- function(model) {
  model$formula %||%
    without_environment(stats::as.formula(
      call("~", model$response$value, as.call(lapply(c("f", model$predictors), as.name)))
    ))
}

#' @export
model_formula.latentfim_mixture_model <- function(model) {
  without_environment(stats::as.formula(
    bquote(y ~ mixture_model(.(model$family), .(model$components)))
  ))
}

#' @rdname latentfim-methods
#' @export
confint.latentfim_fit <- function(object, parm, level = 0.95, type = "score", ...) {
  check_no_dots(...)
  level <- check_fraction(level, "level")
  parm <- chosen_terms(names(coef(object)), parm)
  errors <- sqrt(diag(vcov(object, type = type)))
  scales <- object$parameters$scale[object$parameters$free]
  wald_intervals(coef(object), errors, scales, level)[parm, , drop = FALSE]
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
#' @return Matrix with a row per parameter.
#' @noRd
wald_intervals <- function(estimates, errors, scales, level) {
  quantiles <- stats::qnorm(interval_ends(level))
  intervals <- matrix(
    NA_real_,
    length(estimates),
    2,
    dimnames = list(names(estimates), names(quantiles))
  )
  for (scale in unique(scales)) {
    functions <- scale_functions(scale)
    own <- which(scales == scale & !is.na(errors))
    margins <- outer(errors[own] * functions$slope(estimates[own]), quantiles)
    intervals[own, ] <- functions$from(functions$to(estimates[own]) + margins)
  }
  intervals
}
