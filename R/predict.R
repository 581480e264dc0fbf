#' Predictions and residuals of a mixed-effects fit
#'
#' A prediction is the formula's value for a Gaussian mean, and otherwise the mean of the
#' distribution. At the `"population"` level the random effects are zero; at the `"individual"`
#' level they are each subject's conditional means. A `log_density()` model has no prediction.
#'
#' @param object A fit from [fit_mixed()].
#' @param newdata `NULL`, or a data frame. It needs no response and, at the population level, no
#'   column for the subjects. Durations are converted to the units that were fitted, and summaries
#'   in `covariates`, such as `median(wt)`, keep their fitted values; see [latentfim-data].
#' @param level String.
#' @param type String. `"response"` is the observation less the prediction. `"pearson"` divides that
#'   by the standard deviation, on the log scale for exponential error. Censored rows give `NA`.
#' @param ... Not used.
#' @return Numbers named by the rows: one for each observation that was fitted, or for each row of
#'   `newdata`, with `NA` for its doses and the other rows that are marked as no observation.
#' @examples
#' model <- mixed_model(distance ~ a + b * age, start = c(a = 17, b = 0.6), random = "a")
#' fit <- fit_mixed(model, nlme::Orthodont, group = "Subject")
#' predict(fit, data.frame(age = 16), level = "population")
#' predict(fit, data.frame(age = 16, Subject = c("M01", "F10")))
#' summary(residuals(fit, type = "pearson"))
#' @export
predict.latentfim_mixed_fit <- function(
  object,
  newdata = NULL,
  level = c("individual", "population"),
  ...
) {
  check_no_dots(...)
  level <- check_choice(level, c("individual", "population"), "level")
  if (is.null(newdata)) {
    rows <- fitted_rows(object, level)
    return(stats::setNames(rows$mean, rows$name))
  }
  model <- check_fit(object)$model
  newdata <- plain_data(newdata, "newdata")
  if (level == "population" && !object$group %in% names(newdata)) {
    rows_are_linked <- !is.null(model$fn) || has_dosing(model)
    newdata[[object$group]] <- if (rows_are_linked) 1 else seq_len(nrow(newdata))
  }
  codings <- codings_for_new_data(object)
  problem <- bind_data(model, newdata, object$group, "predict", codings, object$theta, object$data)
  observed <- problem$records$observed
  predictions <- stats::setNames(rep(NA_real_, nrow(newdata)), rownames(newdata))
  predictions[problem$rows[observed]] <- predict_problem(object, problem, level)$mean[observed]
  predictions
}

#' @rdname predict.latentfim_mixed_fit
#' @export
fitted.latentfim_mixed_fit <- function(object, level = c("individual", "population"), ...) {
  predict(object, level = level, ...)
}

#' @rdname predict.latentfim_mixed_fit
#' @export
residuals.latentfim_mixed_fit <- function(
  object,
  type = c("response", "pearson"),
  level = c("individual", "population"),
  ...
) {
  check_no_dots(...)
  type <- check_choice(type, c("response", "pearson"), "type")
  rows <- fitted_rows(object, check_choice(level, c("individual", "population"), "level"))
  residuals <- if (type == "response") {
    rows$response - rows$mean
  } else if (object$model$error == "exponential") {
    log(rows$response / rows$mean) / sqrt(object$theta[["sigma2"]])
  } else {
    (rows$response - rows$mean) / sqrt(rows$variance)
  }
  stats::setNames(replace(residuals, rows$censoring != 0, NA), rows$name)
}

#' The core's predictions for each record of a problem
#' @param fit A `latentfim_mixed_fit`.
#' @param problem List from `bind_data()`.
#' @param level String.
#' @noRd
predict_problem <- function(fit, problem, level) {
  if (fit$model$distribution$family == "log_density") {
    abort(
      "no_prediction",
      "A model given by its log-density has no prediction, since it does not say what its mean is."
    )
  }
  position <- match_text(problem$ids, fit$ids)
  unknown <- problem$ids[is.na(position)]
  if (level == "individual" && length(unknown)) {
    abort(
      "unknown_subject",
      "The fit has no subject ",
      enumerate(unknown, "or"),
      ". ",
      "Use `level = \"population\"` for new subjects."
    )
  }
  effects <- if (level == "individual") as.double(fit$effects[position, ])
  predicted <- solve_problem(problem, "mixed_predict", fit$theta, effects = effects)
  unsolved <- name_unsolved(problem, predicted$unsolved)
  if (!is.null(unsolved)) {
    warn("unsolved", "Some predictions are NaN: ", describe_unsolved(unsolved), ".")
  }
  predicted
}

#' A problem's observed records, in the order of the data
#' @inheritParams predict_problem
#' @noRd
observed_records <- function(problem) {
  observed <- which(problem$records$observed)
  observed[order(problem$rows[observed])]
}

#' A fit's observations with their predictions
#' @inheritParams predict_problem
#' @return List: `row`, its `name`, `id`, `response`, `censoring`, `mean` and `variance`.
#' @noRd
fitted_rows <- function(fit, level, problem = problem_of(fit)) {
  records <- problem$records
  rows <- c(
    list(
      row = problem$rows,
      name = rownames(fit$data)[problem$rows],
      id = problem$ids[records$subject]
    ),
    records[c("response", "censoring")],
    predict_problem(fit, problem, level)[c("mean", "variance")]
  )
  lapply(rows, `[`, observed_records(problem))
}

#' Classes and predictions of a mixture
#'
#' @param object A fit from [fit_mixture()].
#' @param newdata `NULL` for the values that were fitted, or numbers.
#' @param type String: the classes' `"posterior"` probabilities, the most probable `"class"`, or the
#'   mixture's `"density"`.
#' @param ... Not used.
#' @return `predict()` gives a matrix with a column per component for `"posterior"`, else a vector.
#'   `fitted()` gives each value's posterior mean of its component's mean, and `residuals()` the
#'   value less that.
#' @examples
#' fit <- fit_mixture(mixture_model("gaussian", 2), faithful$waiting)
#' predict(fit, c(50, 67, 85))
#' table(predict(fit, type = "class"))
#' @export
predict.latentfim_mixture_fit <- function(
  object,
  newdata = NULL,
  type = c("posterior", "class", "density"),
  ...
) {
  check_no_dots(...)
  type <- check_choice(type, c("posterior", "class", "density"), "type")
  y <- if (is.null(newdata)) check_fit(object)$y else read_values(object$model, newdata, "newdata")
  rows <- solve_mixture(object$model, "mixture_rows", object$theta, y = y)
  rows$classes[is.na(y), ] <- NA
  switch(
    type,
    posterior = `dimnames<-`(rows$classes, list(names(y), seq_len(object$model$components))),
    class = max.col(rows$classes, ties.method = "first"),
    density = replace(exp(rows$log_density), is.na(y), NA)
  )
}

#' @rdname predict.latentfim_mixture_fit
#' @export
fitted.latentfim_mixture_fit <- function(object, newdata = NULL, ...) {
  check_no_dots(...)
  drop(predict(object, newdata) %*% mixture_components(object)$mean)
}

#' @rdname predict.latentfim_mixture_fit
#' @export
residuals.latentfim_mixture_fit <- function(object, ...) {
  check_no_dots(...)
  object$y - stats::fitted(object)
}
