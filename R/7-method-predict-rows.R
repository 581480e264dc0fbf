# A fit's predictions for the records of its data, or of new data.

#' A fit's model bound to new data, with defaults for the optional columns
#' @param fit A `latentfim_mixed_fit`.
#' @param newdata,level,endpoint The arguments of `predict()`.
#' @param purpose NULL to predict, or as for `bind_data()`.
#' @noRd
bind_new <- function(fit, newdata, level, endpoint, purpose = NULL) {
  model <- fit$model
  newdata <- with_peer_columns(plain_data(newdata, "newdata"), fit)
  if (level == "population" && !all(fit$group %in% names(newdata))) {
    rows_are_linked <- !is.null(model$statements$fn) || has_clock(model)
    newdata[[fit$group]] <- if (rows_are_linked) 1 else seq_len(nrow(newdata))
  }
  newdata[setdiff(nested_columns(model), names(newdata))] <- "(new)"
  if (!is.null(endpoint)) {
    newdata[setdiff(model$observations$column, names(newdata))] <- endpoint
  }
  codings <- with_fitted_columns(fit$codings, model, problem_of(fit))
  bind_data(model, newdata, fit$group, purpose %||% "predict", codings, fit$theta, fit$data)
}

#' The core's predictions for each record of a problem
#' @param fit A `latentfim_mixed_fit`.
#' @param problem List from `bind_data()`.
#' @param level String.
#' @param class NULL or a number.
#' @noRd
predict_problem <- function(fit, problem, level, class = NULL) {
  if (all(families(fit$model) == "log_density")) {
    refuse_prediction()
  }
  position <- match_text(problem$units$ids, fit$ids)
  unknown <- problem$units$ids[is.na(position)]
  if (level == "individual" && length(unknown)) {
    abort(
      "unknown_subject",
      "The fit has no subject {enumerate(unknown, 'or')}. ",
      "Use `level = \"population\"` for new subjects."
    )
  }
  predicted <- if (level == "individual") {
    effects <- fit$effects[position, , drop = FALSE]
    inner <- fitted_group_effects(problem, fit)
    predict_rows(problem, fit$theta, effects, inner, classes = likeliest_classes(fit)[position])
  } else {
    predict_rows(problem, fit$theta, classes = class)
  }
  unsolved <- name_unsolved(problem, predicted$unsolved)
  if (!is.null(unsolved)) {
    warn("unsolved", "Some predictions are NaN: {describe_unsolved(unsolved)}.")
  }
  predicted
}

#' Stop because a model has no mean to predict
#' @noRd
refuse_prediction <- function() {
  abort(
    "no_prediction",
    "A model given by its log-density has no prediction, since it does not say what its mean is."
  )
}

#' A fit's observations with their predictions
#' @inheritParams predict_problem
#' @inheritParams observed_records
#' @return List: `row`, its `name`, `id`, `endpoint` ("" if there is one), `error`, `response`,
#'   `censoring`, `mean` and `variance`.
#' @noRd
fitted_rows <- function(
  fit,
  level,
  problem = problem_of(fit),
  wanted = seq_along(families(fit$model))
) {
  records <- problem$records
  rows <- c(
    list(
      row = records$row,
      name = rownames(fit$data)[records$row],
      id = problem$units$ids[records$subject],
      endpoint = endpoint_names(fit$model)[record_endpoints(problem)],
      error = record_errors(problem)
    ),
    records[c("response", "censoring")],
    predict_problem(fit, problem, level)[c("mean", "variance")]
  )
  lapply(rows, `[`, observed_records(problem, wanted))
}
