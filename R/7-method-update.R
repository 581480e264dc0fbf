# `update()` for fits and models, and the warm start that a new fit takes from the old.

# nolint start: object_name_linter.
#' Change a fit or a model
#'
#' Rebuilds the model with some of its arguments changed. For a fit, the new model is then fitted to
#' the data that the fit holds.
#'
#' A mixed-effects fit starts from its earlier estimates. The search for other maxima is not
#' repeated if the model is the same, has only gained covariates or random effects, or has lost
#' covariates whose effects were within five standard errors of zero. The fit starts afresh, from
#' the model's `start`, if you drop a stronger covariate or give any of `start`, `data`, `classes`,
#' `transform` or a formula without a `.` on its right.
#'
#' A fit that was stopped by `time_limit`, or by `iterations`, goes on from where it stopped if you
#' change nothing but `control`. It then makes whatever search for other maxima it had left undone.
#' A search for latent classes goes on with the number of classes that it had reached.
#'
#' A change of `information` alone fits nothing again.
#'
#' @param object A fit or a model.
#' @param formula. Optional: a new formula, in which `.` stands for the old side.
#' @param ... Named arguments of [mixed_model()] or [mixture_model()] and, for a fit, of
#'   [fit_mixed()] or [fit_mixture()]. Values in `start` add to the old ones, and a new structural
#'   parameter gets a random effect only through `random`. `add_covariates` is written like
#'   `covariates`, and adds to the covariates that the model has.
#' @param subset,weights,offset Optional: as in [fit_mixed()]. `NULL` removes one.
#' @return A fit, or a model.
#' @examples
#' model <- mixed_model(distance ~ a + b * age, start = c(a = 17, b = 0.6), random = "a")
#' fit <- fit_mixed(model, nlme::Orthodont, group = "Subject")
#' update(fit, add_covariates = list(a = ~Sex))
#' update(fit, . ~ . + c * age^2, start = c(c = 0))
#' @export
update.latentfim_fit <- function(object, formula., ...) {
  # nolint end
  changes <- named_changes(formula., ...)
  refit(check_fit(object), changes)
}

# nolint start: object_name_linter.
#' @rdname update.latentfim_fit
#' @export
update.latentfim_mixed_fit <- function(object, formula., ..., subset, weights, offset) {
  # nolint end
  changes <- named_changes(formula., ...)
  fit <- check_fit(object)
  data <- changes[["data"]] %||% unselected_data(fit)
  refit(
    fit,
    c(changes, read_row_arguments(match.call(), if (is.data.frame(data)) data, parent.frame()))
  )
}

#' Fit again, with some arguments changed
#' @param fit A `latentfim_fit`.
#' @param changes Named list.
#' @noRd
refit <- function(fit, changes) {
  others <- changes[names(changes) != "information"]
  is_chosen <- length(others) < length(changes)
  with_information(
    if (is_chosen && !length(others)) fit else fit_again(fit, others),
    if (is_chosen) changes[["information"]] else chosen_type(fit)
  )
}

#' `refit()` for each kind of fit, apart from the choice of standard errors
#' @inheritParams refit
#' @noRd
fit_again <- function(fit, changes) UseMethod("fit_again")

#' @export
fit_again.latentfim_mixture_fit <- function(fit, changes) {
  arguments <- c(fit[c("model", "y", "weights")], list(control = fit$control %||% saem_control()))
  is_em <- is.null(fit$saem) || length(c(changes$components, changes$shared))
  arguments$method <- if (is_em) "em" else "saem"
  # The old settings of the stochastic approximation do not follow a change to EM.
  if (identical(changes$method %||% arguments$method, "em")) {
    arguments$control <- saem_control(threads = arguments$control$threads)
  }
  if ("y" %in% names(changes)) {
    arguments["weights"] <- list(NULL)
  }
  is_for_fit <- names(changes) %in% names(formals(fit_mixture))
  arguments[names(changes)[is_for_fit]] <- changes[is_for_fit]
  if (is_out_of_time(fit) && all(names(changes) == "control")) {
    arguments[c("start", "stopped")] <- if (is_em) list(NULL, fit$theta) else list(coef(fit), NULL)
    return(do.call(fit_mixture_from, arguments))
  }
  fit_changed(fit_mixture, arguments, changes[!is_for_fit])
}

#' @export
fit_again.latentfim_mixed_fit <- function(fit, changes) {
  selection <- as.list(fit[["selection"]])
  of_rows <- intersect(names(changes), c(row_arguments, "na.action"))
  selection[of_rows] <- changes[of_rows]
  arguments <- list(
    model = fit$model,
    data = unselected_data(fit),
    group = fit$group,
    selection = selection[!names(selection) %in% c("data", "rows")],
    control = fit$control %||% saem_control()
  )
  arguments$method <- fit[["method"]]
  for_fit <- intersect(names(changes), c("model", "data", "group", "control", "method"))
  arguments[for_fit] <- changes[for_fit]
  if (has_bars(fit$model) && !"model" %in% for_fit) {
    return(refit_bars(
      fit,
      arguments,
      changes[setdiff(names(changes), of_rows)],
      length(of_rows) > 0
    ))
  }
  # `start` is shared out: structural values go to the model, the others to the fit.
  start <- check_named_numbers(changes$start, "start")
  is_structural <- names(start) %in%
    c(names(arguments$model$start), all.vars(if (is.call(changes$formula)) changes$formula))
  changes$start <- if (any(is_structural)) start[is_structural]
  arguments$start <- start[!is_structural]
  if (!inherits(arguments$model, "latentfim_mixed_model")) {
    return(do.call(fit_any, arguments))
  }
  if ("weights" %in% of_rows && !"model" %in% for_fit && !"error" %in% names(changes)) {
    changes$error <- without_weights(fit)
  }
  arguments$earlier <- warm_start(fit, changes, names(start))
  fit_changed(fit_selected, arguments, changes[!names(changes) %in% c(for_fit, of_rows)])
}

#' `refit()` for a formula with bars
#' @inheritParams refit
#' @param arguments Named list: those of `fit_selected()`, already changed.
#' @param has_new_rows Flag: an argument that selects or weights the rows has changed.
#' @noRd
refit_bars <- function(fit, arguments, changes, has_new_rows) {
  model <- fit$model
  further <- common_arguments(model, character())[bar_arguments[-1]]
  further$fixed <- further$fixed[setdiff(names(further$fixed), names(model$source$holds))]
  further$error <- if (model_family(model) == "mean") without_weights(fit)
  of_model <- setdiff(names(changes), c(names(arguments), "formula", "family", "start", "method"))
  further[of_model] <- changes[of_model]
  if (!"group" %in% names(changes) && length(model$effects$name)) {
    arguments["group"] <- list(NULL)
  }
  # mice passes the fit's model frame, which has a column for each bar in place of the groups.
  bars <- vapply(split_bars(model$source$formula)$bars, deparse1, "")
  if (any(bars %in% names(arguments$data))) {
    lacking <- setdiff(names(fit$data), names(arguments$data))
    arguments$data[lacking] <- fit$data[rownames(arguments$data), lacking, drop = FALSE]
  }
  is_same <- !has_new_rows && !any(c("formula", "family") %in% names(changes))
  given <- list(
    formula = updated_bars(model$source, changes[["formula"]]),
    family = changes[["family"]] %||% model$source$family,
    further = compact(further),
    start = changes[["start"]],
    earlier = if (is_same) warm_start(fit, changes, names(changes[["start"]]))
  )
  do.call(fit_bars, c(given, arguments[names(arguments) != "model"]), quote = TRUE)
}

#' What a changed fit can take from an earlier one
#' @inheritParams refit
#' @param given Character: the parameters whose start the user gives.
#' @return NULL to start afresh. Otherwise a list: the estimates as `values`; the free `terms`,
#'   their `kinds`, `scales` and `covariance`; `is_same`, if the model is unchanged; and
#'   `is_settled`, if the estimates are an interior maximum and only covariates or random effects
#'   change. A fit that a limit stopped also gives the origin that it `resumes_from`, its first
#'   start as `guess`, and the log-likelihood `with_fewer` classes.
#' @noRd
warm_start <- function(fit, changes, given) {
  changed <- setdiff(names(changes), "control")
  # In a formula that is written anew, or on new scales, a name may mean something else.
  formula <- changes$formula
  keeps_right <- inherits(formula, "formula") && "." %in% all.vars(formula[[length(formula)]])
  afresh <- c("model", "transform", "data", "classes", row_arguments, if (!keeps_right) "formula")
  if (any(afresh %in% changed) || length(given)) {
    return(NULL)
  }
  origin <- resumed_origin(fit, changes$control %||% fit$control)
  has_moved <- !"guess" %in% c(origin, fit$diagnosis[["resumes_from"]])
  list(
    values = if (has_moved) {
      interior_start(fit$parameters, fit$theta, subject_blocks(fit$model))
    } else {
      fit$diagnosis[["guess"]]
    },
    terms = names(fit$coefficients),
    kinds = fit$parameters$kind[fit$parameters$free],
    scales = stats::setNames(fit$parameters$scale, fit$parameters$term),
    covariance = fit$covariance$observed,
    is_same = !length(changed),
    resumes_from = origin,
    guess = fit$diagnosis[["guess"]],
    with_fewer = fit$diagnosis[["with_fewer"]],
    is_settled = all(
      changed %in% c("covariates", "add_covariates", "random", "nested", "method")
    ) &&
      is_interior_maximum(fit)
  )
}

#' The origin from which a stopped fit goes on: see `fit_problem()`. NULL if the fit is finished.
#' @param fit A mixed-effects fit.
#' @param control List from `saem_control()`: the new fit's.
#' @noRd
resumed_origin <- function(fit, control) {
  if (!is_unfinished(fit)) {
    return(NULL)
  }
  origin <- fit$diagnosis[["resumes_from"]] %||% "unfinished"
  limits <- c(check_control(control)[["time_limit"]] %||% Inf, fit$control[["time_limit"]])
  # With no more time the search for starting values would not end either, so it is put last.
  if (origin == "guess" && control$refine && limits[[1]] <= limits[[2]]) {
    return("unfinished")
  }
  # SAEM alone searches for other maxima only before it runs.
  is_unsearched <- origin %in% c("unfinished", "settled") && is.null(fit$saem)
  if (is_unsearched && !control$refine) "guess" else origin
}

#' Whether a fit without latent classes converged to a finite maximum off every boundary
#' @param fit A mixed-effects fit.
#' @noRd
is_interior_maximum <- function(fit) {
  class_count(fit) == 1 &&
    fit$is_refined &&
    fit$diagnosis$converged &&
    is.null(fit$origin) &&
    !is_out_of_time(fit) &&
    !length(c(fit$flags$unbounded, fit$flags$edges))
}

#' Call a fitting function, after changing the model among its arguments
#' @param fitter Function.
#' @param arguments Named list.
#' @param changes Named list: the changes to the model.
#' @noRd
fit_changed <- function(fitter, arguments, changes) {
  if (length(changes)) {
    arguments$model <- rebuild_model(arguments$model, changes)
  }
  do.call(fitter, arguments, quote = TRUE)
}

# nolint start: object_name_linter.
#' @rdname update.latentfim_fit
#' @export
update.latentfim_model <- function(object, formula., ...) {
  # nolint end
  rebuild_model(check_model(object), named_changes(formula., ...))
}

#' The arguments of `update()` as a named list
#' @param formula Optional formula.
#' @param ... Named arguments.
#' @noRd
named_changes <- function(formula, ...) {
  if (...length() && !has_unique_names(list(...))) {
    abort("argument", "The changes given to `update()` must be named.")
  }
  c(if (!missing(formula)) list(formula = formula), list(...))
}
