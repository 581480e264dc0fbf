# First-order approximations: functions of the parameters by the delta method, and the influence of
# each subject by one Newton step.

#' Functions of the parameters
#'
#' Estimates of quantities that follow from the parameters, such as a half-life, with standard
#' errors by the delta method.
#'
#' If an expression is positive by its form, as a product or a ratio of positive parameters is, its
#' interval is built on the log scale. A single parameter gets the same interval as in [confint()].
#' Any other expression gets a symmetric interval.
#'
#' @param object A fit of this package, or one of another that [as_latentfim()] knows.
#' @param ... Expressions, preferably named, that each give one number. They may use the parameters,
#'   fixed ones too, the expressions before them, and your own variables and functions.
#' @param type String: the standard errors to use. See [std_errors()].
#' @param level Number: the confidence level.
#' @return A data frame with `term`, `estimate`, `std.error`, `conf.low` and `conf.high`.
#' @examples
#' model <- mixed_model(conc ~ Dose / V * exp(-Cl / V * Time), c(V = 0.5, Cl = 0.04), "log")
#' fit <- fit_mixed(model, subset(Theoph, Time > 3), group = "Subject")
#' derived(fit, half_life = log(2) * V / Cl, cv = sqrt(exp(omega2.Cl) - 1), type = "observed")
#' @export
derived <- function(object, ..., type = "score", level = 0.95) {
  fit <- as_latentfim(object)
  level <- check_fraction(level, "level")
  written <- as.list(substitute(list(...)))[-1]
  if (!length(written)) {
    abort("argument", "`derived()` needs an expression, as in `half_life = log(2) * V / Cl`.")
  }
  labels <- names(written) %||% character(length(written))
  labels[!nzchar(labels)] <- vapply(written[!nzchar(labels)], deparse1, "")
  env <- parent.frame()
  expressions <- list()
  for (k in seq_along(written)) {
    earlier <- expressions[!names(expressions) %in% names(fit$theta)]
    expressions[k] <- list(do.call(substitute, list(written[[k]], earlier)))
    names(expressions)[[k]] <- labels[[k]]
  }
  covariance <- vcov(fit, type = type)
  rows <- Map(delta_method, expressions, labels, list(fit), list(covariance), list(env))
  column <- function(name) unname(unlist(lapply(rows, `[[`, name)))
  degrees <- interval_degrees(fit, type)
  ends <- wald_intervals(column("estimate"), column("error"), column("scale"), level, degrees)
  data.frame(
    term = labels,
    estimate = column("estimate"),
    std.error = column("error"),
    conf.low = ends[, 1],
    conf.high = ends[, 2],
    row.names = NULL
  )
}

#' One expression's `estimate`, standard `error` and the `scale` of its interval
#' @param expr Language object.
#' @param label String.
#' @param fit A `latentfim_fit`.
#' @param covariance Matrix.
#' @param env Environment.
#' @noRd
delta_method <- function(expr, label, fit, covariance, env) {
  theta <- fit$theta
  value <- function(theta) {
    found <- tryCatch(eval(expr, as.list(theta), env), error = conditionMessage)
    if (!is.numeric(found) || length(found) != 1) {
      reason <- if (is.character(found)) paste0(": ", found[[1]]) else ""
      abort("argument", "{ticked(label)} does not give one number from the parameters{reason}.")
    }
    as.double(found)
  }
  used <- intersect(all.vars(expr), colnames(covariance))
  slope <- function(term) {
    step <- 1e-3 * sqrt(covariance[term, term])
    change <- function(step) {
      diff(vapply(theta[[term]] + c(-step, step), function(x) value(replace(theta, term, x)), 0))
    }
    if (is.na(step)) NA else (8 * change(step / 2) - change(step)) / (6 * step)
  }
  estimate <- value(theta)
  slopes <- vapply(used, slope, 0)
  if (!is.finite(estimate)) {
    abort("argument", "{ticked(label)} is not finite at the estimates.")
  }
  scales <- stats::setNames(fit$parameters$scale, fit$parameters$term)
  scale <- if (is.symbol(expr) && length(used)) {
    scales[[used]]
  } else if (estimate > 0 && stays_positive(expr, scales)) {
    "log"
  } else {
    "identity"
  }
  error <- sqrt(drop(slopes %*% covariance[used, used, drop = FALSE] %*% slopes))
  list(estimate = estimate, error = error, scale = scale)
}

#' Whether an expression keeps one sign, whatever values the parameters take
#' @inheritParams delta_method
#' @param scales Named character: each parameter's scale.
#' @noRd
stays_positive <- function(expr, scales) {
  if (!any(all.vars(expr) %in% names(scales))) {
    return(TRUE)
  }
  if (is.symbol(expr)) {
    return(scales[[as.character(expr)]] != "identity")
  }
  parts <- as.list(expr)[-1]
  switch(
    callee(expr),
    exp = ,
    sqrt = ,
    plogis = TRUE,
    `^` = stays_positive(parts[[1]], scales),
    `(` = ,
    `*` = ,
    `/` = all(vapply(parts, stays_positive, NA, scales)),
    FALSE
  )
}

#' Each subject's influence
#'
#' How far the estimates would move if one subject were left out. The change is approximated by one
#' Newton step, from the subject's score and the observed information, so nothing is fitted again.
#' One step understates the influence of a subject that dominates a parameter. In a mixture each
#' value is a subject.
#'
#' @param model A fit.
#' @param ... Not used: any further argument gives a warning.
#' @return `dfbetas()` gives a matrix with a row per subject, named by its identifier: the estimates
#'   with that subject minus the estimates without, in units of the observed standard errors.
#'   `cooks.distance()` gives \eqn{d' H d / p} for each subject, where \eqn{d} is the change in the
#'   estimates, \eqn{H} the observed information and \eqn{p} the number of parameters. A parameter
#'   without a standard error is `NA` in `dfbetas()`, and left out of `cooks.distance()`.
#' @examples
#' model <- mixed_model(distance ~ a + b * age, start = c(a = 17, b = 0.6), random = "a")
#' fit <- fit_mixed(model, nlme::Orthodont, group = "Subject")
#' head(sort(cooks.distance(fit), decreasing = TRUE), 3)
#' round(dfbetas(fit)["M09", ], 2)
#' @name latentfim-influence
#' @importFrom stats cooks.distance dfbetas
NULL

#' @rdname latentfim-influence
#' @export
dfbetas.latentfim_fit <- function(model, ...) {
  warn_of_dots(...)
  model <- check_fit(model)
  t(t(subject_steps(model)) / sqrt(diag(model$covariance$observed)))
}

#' @rdname latentfim-influence
#' @export
cooks.distance.latentfim_fit <- function(model, ...) {
  warn_of_dots(...)
  model <- check_fit(model)
  steps <- subject_steps(model)
  rowMeans(steps * subject_scores(model), na.rm = TRUE)
}

#' Each subject's Newton step, H^-1 s_i, as a row
#' @param fit A `latentfim_fit`.
#' @noRd
subject_steps <- function(fit) {
  raise(singularity_findings(fit, "observed"))
  steps <- subject_scores(fit)
  known <- !is.na(diag(fit$covariance$observed))
  steps[, known] <- steps[, known, drop = FALSE] %*% fit$covariance$observed[known, known]
  steps[, !known] <- NA
  steps
}
