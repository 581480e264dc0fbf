# nolint start: object_name_linter.
#' Change a fit or a model
#'
#' Makes the model again with some of its arguments changed and, for a fit, fits it to the data
#' that the fit holds.
#'
#' A mixed-effects fit goes on from its estimates. If the model is the same, or has only gained
#' covariates or random effects, there is no new search for other maxima. It starts afresh, from the
#' model's own `start`, if you give a `start`, `data`, `classes`, a `transform` or a formula without
#' a `.` on its right, or if you drop a covariate.
#'
#' With five or more random effects, most of a fit's time goes into sampled integrals. If you only
#' add covariates, the update builds on those. So it shares the old fit's numerical error, and
#' reports that as part of its own; for an independent run, use [fit_mixed()]. With slight
#' covariates it is several times faster than a fresh fit. With strong ones, or in a small study,
#' most subjects must be integrated again and it gains little.
#'
#' @param object A fit or a model.
#' @param formula. Optional: a new formula, in which `.` stands for the old side.
#' @param ... Named arguments of [mixed_model()] or [mixture_model()] and, for a fit, of
#'   [fit_mixed()] or [fit_mixture()]. Values in `start` add to the old ones, and a new structural
#'   parameter gets a random effect only through `random`. `add_covariates`, written as
#'   `covariates` is, adds to the covariates that the model has.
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

#' Fit again, with some arguments changed
#' @param fit A `latentfim_fit`.
#' @param changes Named list.
#' @noRd
refit <- function(fit, changes) UseMethod("refit")

#' @export
refit.latentfim_mixture_fit <- function(fit, changes) {
  arguments <- c(
    fit[c("model", "y", "weights")],
    list(
      control = fit$control %||% saem_control(),
      method = if (is.null(fit$saem) || length(c(changes$components, changes$shared))) {
        "em"
      } else {
        "saem"
      }
    )
  )
  # The old settings of the stochastic approximation do not follow a change to EM.
  if (identical(changes$method %||% arguments$method, "em")) {
    arguments$control <- saem_control(threads = arguments$control$threads)
  }
  if ("y" %in% names(changes)) {
    arguments["weights"] <- list(NULL)
  }
  is_for_fit <- names(changes) %in% names(formals(fit_mixture))
  arguments[names(changes)[is_for_fit]] <- changes[is_for_fit]
  fit_changed(fit_mixture, arguments, changes[!is_for_fit])
}

#' @export
refit.latentfim_mixed_fit <- function(fit, changes) {
  arguments <- c(fit[c("model", "data", "group")], list(control = fit$control %||% saem_control()))
  # `start` is shared out: structural values go to the model, the others to the fit.
  for_fit <- setdiff(names(formals(fit_mixed)), "start")
  is_for_fit <- names(changes) %in% for_fit
  arguments[names(changes)[is_for_fit]] <- changes[is_for_fit]
  start <- check_named_numbers(changes$start, "start")
  is_structural <- names(start) %in%
    c(names(arguments$model$start), all.vars(if (is.call(changes$formula)) changes$formula))
  changes$start <- if (any(is_structural)) start[is_structural]
  arguments$start <- start[!is_structural]
  if (!inherits(arguments$model, "latentfim_mixed_model")) {
    return(do.call(fit_mixed, arguments))
  }
  arguments$earlier <- carried_over(fit, changes, names(start))
  fit_changed(fit_from, arguments, changes[!names(changes) %in% for_fit])
}

#' What a changed fit can take from an earlier one
#' @inheritParams refit
#' @param given Character: the parameters whose start the user gives.
#' @return NULL, or a list: the estimates as `values`, the free `terms` and their `kinds`, any
#'   `legacy` of sampled integrals, and flags: the model `is_same`; the estimates are the maximum
#'   for this curve and data (`is_settled`).
#' @noRd
carried_over <- function(fit, changes, given) {
  changed <- setdiff(names(changes), "control")
  # In a formula that is written anew, or on new scales, a name may mean something else.
  is_rewritten <- "formula" %in%
    changed &&
    !(inherits(changes$formula, "formula") &&
      "." %in% all.vars(changes$formula[[length(changes$formula)]]))
  if (
    is_rewritten || any(c("model", "transform", "data", "classes") %in% changed) || length(given)
  ) {
    return(NULL)
  }
  list(
    values = interior_start(fit$parameters, fit$theta, fit$model$blocks),
    terms = names(fit$coefficients),
    kinds = fit$parameters$kind[fit$parameters$free],
    legacy = fit[["legacy"]],
    is_same = !length(changed),
    is_settled = all(changed %in% c("covariates", "add_covariates", "random", "nested")) &&
      is_plain_maximum(fit)
  )
}

#' Whether a fit of one class was followed to an ordinary maximum
#' @param fit A mixed-effects fit.
#' @noRd
is_plain_maximum <- function(fit) {
  class_count(fit) == 1 &&
    fit$is_refined &&
    fit$diagnosis$converged &&
    is.null(fit$origin) &&
    !is_out_of_time(fit) &&
    !length(c(fit$flags$unbounded, fit$flags$edges))
}

#' Where a fit begins
#' @param earlier NULL, or a list from `carried_over()`.
#' @param parameters List from `new_parameters()`: those of the model to be fitted.
#' @param start Named numbers: the user's.
#' @return List: `start`, and its `origin` as `fit_problem()` takes that.
#' @noRd
resume <- function(earlier, parameters, start) {
  if (is.null(earlier)) {
    return(list(start = start, origin = "guess"))
  }
  free <- parameters$term[parameters$free]
  is_nested <- all(earlier$terms %in% free)
  is_settled <- earlier$is_settled && is_nested
  # Without one of its covariates, an intercept may be far from where it was.
  has_lost_effects <- !all(earlier$terms[earlier$kinds == "effect"] %in% parameters$term)
  wanted <- if (is_settled || earlier$is_same) {
    free
  } else if (!has_lost_effects) {
    free[!parameters$kind[parameters$free] %in% c("variance", "covariance", "residual")]
  }
  list(
    start = earlier$values[names(earlier$values) %in% wanted],
    origin = if (is_settled) "estimate" else "guess"
  )
}

#' Call a fitting function, after changing the model among its arguments
#' @param fitter Function.
#' @param arguments Named list.
#' @param changes Named list: those to the model.
#' @noRd
fit_changed <- function(fitter, arguments, changes) {
  if (length(changes)) {
    arguments$model <- rebuild_model(arguments$model, changes)
  }
  do.call(fitter, arguments)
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

#' A model with some arguments changed
#' @param model A `latentfim_model`.
#' @param changes Named list.
#' @noRd
rebuild_model <- function(model, changes) UseMethod("rebuild_model")

#' @export
rebuild_model.default <- function(model, changes) check_model(model)

#' @export
rebuild_model.latentfim_mixture_model <- function(model, changes) {
  remake(mixture_model, model[names(model) %in% names(formals(mixture_model))], changes)
}

#' @export
rebuild_model.latentfim_mixed_model <- function(model, changes) {
  arguments <- inherited_arguments(model, changes)
  added <- check_covariates(changes[["add_covariates"]], names(arguments$start))
  if (length(added)) {
    present <- if ("covariates" %in% names(changes)) {
      changes[["covariates"]]
    } else {
      arguments$covariates
    }
    changes$covariates <- replace(
      as.list(present),
      names(added),
      Map(joined_formula, as.list(present)[names(added)], added)
    )
  }
  changes <- changes[names(changes) != "add_covariates"]
  if (is_nlmixr2(model)) {
    return(rebuild_nlmixr2(model, arguments, changes))
  }
  remake(mixed_model, arguments, changes)
}

#' The terms of two one-sided formulas, each of which keeps what its names stand for
#' @param old NULL or a formula.
#' @param new Formula.
#' @noRd
joined_formula <- function(old, new) {
  if (is.null(old)) {
    return(new)
  }
  home <- list2env(capture(old[[2]], environment(old)), parent = environment(new) %||% globalenv())
  stats::as.formula(call("~", call("+", old[[2]], new[[2]])), env = home)
}

#' Call a model's constructor with some arguments replaced
#' @param maker Function.
#' @param arguments Named list, in which `formula` and `start` are already changed.
#' @inheritParams rebuild_model
#' @noRd
remake <- function(maker, arguments, changes) {
  check_known(names(changes), names(formals(maker)), "update()", "model's arguments")
  changes <- changes[!names(changes) %in% c("formula", "start")]
  arguments[names(changes)] <- changes
  do.call(maker, arguments)
}

#' The arguments that would make a mixed model again, under a change of formula or start
#' @inheritParams rebuild_model
#' @noRd
inherited_arguments <- function(model, changes) {
  with_home <- function(formula, values) {
    environment(formula) <- list2env(values, parent = baseenv())
    formula
  }
  formula <- changes$formula %||% model$fn %||% model$formula
  start <- model$start
  start[names(changes$start)] <- check_named_numbers(changes$start, "start")
  if (inherits(formula, "formula") && !is.null(model$formula) && !is_nlmixr2(model)) {
    old <- model$formula
    side <- function(new, old) do.call(substitute, list(new, list(. = old)))
    left <- if (length(formula) == 3) side(formula[[2]], old[[2]]) else old[[2]]
    joined <- stats::as.formula(call("~", left, side(formula[[length(formula)]], old[[3]])))
    environment(joined) <- updated_home(model, formula)
    formula <- joined
    start <- start[names(start) %in% c(all.vars(formula), names(changes$start))]
  }
  kept <- function(values) values[names(values) %in% names(start)]
  covariates <- Map(with_home, model$covariates, model$captured)
  classes <- model[["classes"]]
  c(
    list(
      formula = formula,
      start = start,
      transform = kept(model$transform),
      random = lapply(model$blocks, intersect, names(start)),
      covariates = kept(covariates),
      classes = if (length(classes)) {
        latent_classes(classes$n, classes$vary, covariates[[membership_key]])
      },
      nested = lapply(model[["nested"]], lapply, intersect, names(start)),
      error = inherited_error(model, formula),
      censored = model$censored,
      fixed = model$fixed
    ),
    if (is.function(formula) && !is.null(model$fn)) {
      list(
        predictors = model$predictors,
        response = as.character(model$response$value),
        type = if ("mean" %in% families(model)) "structural" else "likelihood",
        endpoint = model$distribution[["column"]]
      )
    }
  )
}

#' A model's `error`, without what a new formula may have no endpoint for
#' @inheritParams rebuild_model
#' @param formula The new formula or function.
#' @noRd
inherited_error <- function(model, formula) {
  if (is.function(formula) || is.null(model$distribution[["parts"]])) {
    return(model$error)
  }
  arguments <- function(expr) {
    if (callee(expr) == "endpoints") {
      names(expr)
    } else {
      unlist(lapply(Filter(is.call, as.list(expr)), arguments))
    }
  }
  kept <- model$error[model$error != "constant" & names(model$error) %in% arguments(formula)]
  if (length(kept)) kept else "constant"
}
