#' Tidy a fit
#'
#' Data frames with the columns that broom.mixed uses. Terms have the names of [coef()], and a
#' variance's estimate, standard error and interval are all on the scale of the variance.
#'
#' @param x A fit.
#' @param effects Character: any of `"fixed"` (population values, covariate effects and all of a
#'   mixture's parameters), `"ran_pars"` (variances and covariances) and `"ran_vals"` (the subjects'
#'   random effects, with their conditional standard deviations).
#' @param conf.int Flag: add the intervals of [confint()].
#' @param conf.level Number: their level.
#' @param type String: the standard errors to use. See [std_errors()].
#' @param newdata `NULL`, or what [predict()] takes.
#' @param ... Not used.
#' @return
#' * `tidy()`: `effect`, `group`, `term`, `estimate`, `std.error`, and Wald's `statistic` and
#'   `p.value` for the fixed effects for which zero is a possible value.
#' * `glance()`: `nobs`, `n.subjects`, `sigma`, `logLik`, `AIC`, `BIC`, `deviance` and
#'   `df.residual`.
#' * `augment()`: the data with `.fitted`, `.resid` and `.fixed`, the population prediction; for a
#'   mixture, with `.class` and its probability `.probability`.
#' @examples
#' model <- mixed_model(distance ~ a + b * age, start = c(a = 17, b = 0.6), random = "a")
#' fit <- fit_mixed(model, nlme::Orthodont, group = "Subject")
#' tidy(fit, conf.int = TRUE, type = "observed")
#' glance(fit)
#' head(augment(fit))
#' @name latentfim-tidiers
NULL

#' @importFrom generics tidy
#' @export
generics::tidy

#' @importFrom generics glance
#' @export
generics::glance

#' @importFrom generics augment
#' @export
generics::augment

# nolint start: object_name_linter.
#' @rdname latentfim-tidiers
#' @method tidy latentfim_fit
#' @export
tidy.latentfim_fit <- function(
  x,
  effects = c("fixed", "ran_pars"),
  conf.int = FALSE,
  conf.level = 0.95,
  type = "score",
  ...
) {
  # nolint end
  for (effect in effects) {
    check_choice(effect, c("fixed", "ran_pars", "ran_vals"), "effects")
  }
  errors <- std_errors(x, type)
  is_fixed <- is_mean_parameter(x)
  scale <- x$parameters$scale[x$parameters$free]
  is_residual <- x$parameters$kind[x$parameters$free] == "residual"
  statistic <- ifelse(is_fixed & scale == "identity", errors$estimate / errors$std.error, NA_real_)
  table <- data.frame(
    effect = ifelse(is_fixed, "fixed", "ran_pars"),
    group = ifelse(is_fixed, NA_character_, ifelse(is_residual, "Residual", x$group %||% "")),
    errors[c("term", "estimate", "std.error")],
    statistic,
    p.value = 2 * stats::pnorm(-abs(statistic))
  )
  if ("ran_vals" %in% effects && length(x$effects)) {
    table <- rbind(
      cbind(table[1:2], level = NA, table[-(1:2)]),
      data.frame(
        effect = "ran_vals",
        group = x$group,
        level = x$ids,
        term = colnames(x$effects)[col(x$effects)],
        estimate = c(x$effects),
        std.error = c(x$effect_deviations),
        statistic = NA,
        p.value = NA
      )
    )
    scale <- c(scale, rep("identity", length(x$effects)))
  }
  if (check_flag(conf.int, "conf.int")) {
    ends <- wald_intervals(
      table$estimate,
      table$std.error,
      scale,
      check_fraction(conf.level, "conf.level")
    )
    table[c("conf.low", "conf.high")] <- matrix_columns(ends)
  }
  `rownames<-`(table[table$effect %in% effects, ], NULL)
}

#' @rdname latentfim-tidiers
#' @method glance latentfim_fit
#' @export
glance.latentfim_fit <- function(x, ...) {
  log_likelihood <- logLik(x)
  data.frame(
    nobs = nobs(x),
    n.subjects = x$n_subjects,
    sigma = unname(sqrt(x$theta["sigma2"])),
    logLik = c(log_likelihood),
    AIC = stats::AIC(log_likelihood),
    BIC = stats::BIC(log_likelihood),
    deviance = -2 * c(log_likelihood),
    df.residual = nobs(x) - length(coef(x))
  )
}

#' @rdname latentfim-tidiers
#' @method augment latentfim_mixed_fit
#' @export
augment.latentfim_mixed_fit <- function(x, newdata = NULL, ...) {
  data <- if (is.null(newdata)) {
    x$data[fitted_rows(x, "population")$row, , drop = FALSE]
  } else {
    plain_data(newdata, "newdata")
  }
  if (x$group %in% names(data)) {
    data$.fitted <- unname(predict(x, newdata))
  }
  if (is.null(newdata)) {
    data$.resid <- unname(stats::residuals(x))
  }
  data$.fixed <- unname(predict(x, newdata, level = "population"))
  data
}

#' @rdname latentfim-tidiers
#' @method augment latentfim_mixture_fit
#' @export
augment.latentfim_mixture_fit <- function(x, newdata = NULL, ...) {
  posterior <- predict(x, newdata)
  class <- max.col(posterior, ties.method = "first")
  data.frame(
    y = unname(newdata %||% x$y),
    .class = class,
    .probability = posterior[cbind(seq_along(class), class)]
  )
}
