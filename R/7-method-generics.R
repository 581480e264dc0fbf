#' Methods for fits
#'
#' R's usual generics for the results of [fit_mixed()], [fit_mixture()] and [as_latentfim()].
#'
#' `coef()` gives the estimates of the free parameters. With `level = "individual"` it gives a data
#' frame with a row per subject and a column per structural parameter, on the natural scale: the
#' population value moved by the subject's covariates and by its random effects, [ranef()].
#' Covariates that change are taken at its first observation, and `nested` effects are left out.
#'
#' `nobs()` counts observations, not subjects, and so does [BIC()]. `logLik()` is the marginal
#' log-likelihood, with its numerical error in the attribute `numerical.error`; for a fit that was
#' not refined it is integrated when asked for. `deviance()` is minus twice that, with no saturated
#' model subtracted.
#'
#' `sigma()` is the residual standard deviation: the root of `sigma2` or, under proportional error,
#' of `sigma2.prop`. Combined error has both, and a Gaussian mixture has one per component; these
#' are named. For a binomial or Poisson response it is 1, as in lme4. Any other distribution has its
#' spread among the parameters of `coef()`, and `sigma()` is an error.
#'
#' `confint()` gives Wald intervals, the estimate plus or minus a multiple of its standard error. So
#' that they stay in range, they are built on the log scale for variances and rates, on the logit
#' scale for a mixture's weights, and on a population value's own transform, and then transformed
#' back. `method = "profile"` gives the values that the likelihood ratio does not reject; see
#' [profile()][profile.latentfim_fit]. `"calibrated"` corrects that ratio for the size of the study,
#' so that the intervals hold their level with a dozen subjects. It simulates subjects from the fit,
#' which leaves a Monte Carlo error of about a hundredth of a standard error. See
#' `vignette("intervals")`.
#'
#' @param object,x A fit.
#' @param parm Character or numbers: the parameters. The default is all.
#' @param level For `confint()`, a number: the confidence level. For `coef()`, a string:
#'   `"population"` or `"individual"`.
#' @param type String: the standard errors of Wald's intervals. See [std_errors()].
#' @param method String: the kind of interval.
#' @inheritParams expected_fim
#' @param control Settings from [saem_control()], of which `seed` and `threads` are used.
#' @param ... Any other argument gives a warning that it is ignored (in `confint()`, an error),
#'   except the standard ones that change nothing here: `complete`, `use.fallback` and
#'   `REML = FALSE`.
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
coef.latentfim_fit <- function(object, level = c("population", "individual"), ...) {
  warn_of_dots(..., .moot = "complete")
  object <- check_fit(object)
  switch(
    check_choice(level, c("population", "individual"), "level"),
    population = object$coefficients,
    individual = individual_parameters(object)
  )
}

#' @rdname latentfim-methods
#' @export
nobs.latentfim_fit <- function(object, ...) {
  warn_of_dots(..., .moot = "use.fallback")
  check_fit(object)$n_observations
}

#' @rdname latentfim-methods
#' @importFrom stats sigma
#' @export
sigma.latentfim_fit <- function(object, ...) {
  warn_of_dots(..., .moot = "use.fallback")
  object <- check_fit(object)
  variances <- as_variances(object$model, object$theta, plain_terms(object$parameters))
  variances <- variances[object$parameters$kind %in% c("residual", "spread")]
  if (length(variances) > 1) {
    stats::setNames(sqrt(variances), sub("sigma2", "sigma", names(variances)))
  } else if (length(variances)) {
    sqrt(variances[[1]])
  } else if (isTRUE(model_family(object$model) %in% c("dbinom", "dpois", category_families))) {
    1
  } else {
    abort("argument", "This model has no residual variance. Its parameters are in `coef()`.")
  }
}

#' @rdname latentfim-methods
#' @importFrom stats deviance
#' @export
deviance.latentfim_fit <- function(object, ...) -2 * c(logLik(object, ...))

#' @rdname latentfim-methods
#' @export
logLik.latentfim_fit <- function(object, ...) {
  if (isTRUE(as.logical(list(...)[["REML"]]))) {
    abort("argument", "latentfim has no restricted likelihood, so `REML` must be FALSE.")
  }
  warn_of_dots(..., .moot = "REML")
  object <- check_fit(object)
  result <- object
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
formula.latentfim_fit <- function(x, ...) {
  # as.formula() passes `env`, for a formula that has none of its own.
  warn_of_dots(..., .moot = "env")
  # Tools such as lmtest label a fit by its formula, so a model without one is given a stand-in.
  model <- check_fit(x)$model
  if (inherits(model, "latentfim_mixture_model")) {
    right <- call("mixture_model", model$family, model$components)
    return(stats::as.formula(call("~", quote(y), right), baseenv()))
  }
  right <- as.call(lapply(c("f", model$statements$predictors), as.name))
  model$formula %||% stats::as.formula(call("~", model$observations$response, right), baseenv())
}

#' @rdname latentfim-methods
#' @export
confint.latentfim_fit <- function(
  object,
  parm,
  level = 0.95,
  type = "score",
  method = c("wald", "profile", "calibrated"),
  censoring = NULL,
  control = saem_control(),
  ...
) {
  check_no_dots(...)
  object <- check_fit(object)
  level <- check_fraction(level, "level")
  parm <- chosen_terms(names(coef(object)), parm)
  method <- check_choice(method, c("wald", "profile", "calibrated"), "method")
  is_unused <- c(
    type = !missing(type) && method != "wald",
    censoring = !missing(censoring) && method != "calibrated",
    control = !missing(control) && method == "wald"
  )
  warn_ignored(names(which(is_unused)), paste("`method` is", quoted(method)))
  if (method != "wald") {
    return(likelihood_intervals(object, parm, level, method == "calibrated", censoring, control))
  }
  errors <- sqrt(diag(vcov(object, type = type)))
  scales <- object$parameters$scale[object$parameters$free]
  degrees <- interval_degrees(object, type)
  wald_intervals(coef(object), errors, scales, level, degrees)[parm, , drop = FALSE]
}
