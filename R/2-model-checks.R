# Checking the arguments of `mixed_model()`.

#' Each parameter's transform
#' @param transform The argument.
#' @param parameters Character.
#' @noRd
check_transform <- function(transform, parameters) {
  if (is.list(transform)) {
    transform <- unlist(transform)
  }
  is_for_all <- length(transform) == 1 && is.null(names(transform))
  if (!is.character(transform) || !(is_for_all || has_unique_names(transform))) {
    abort("argument", "`transform` must be one string, or strings named by parameter.")
  }
  for (each in transform) {
    check_choice(each, c("identity", "log", "logit", "probit"), "transform")
  }
  check_known(names(transform), parameters, "transform")
  all <- stats::setNames(rep("identity", length(parameters)), parameters)
  all[names(transform) %||% parameters] <- transform
  all
}

#' The blocks of random effects
#' @param random The argument.
#' @param parameters Character.
#' @param name String: the argument's.
#' @return List of character vectors.
#' @noRd
check_random <- function(random, parameters, name = "random") {
  blocks <- compact(unname(lapply(as.list(random), unname)))
  if (!all(vapply(blocks, is.character, logical(1)))) {
    abort("argument", ticked(name), " must be names of parameters, or a list of vectors of them.")
  }
  effects <- unlist(blocks)
  check_known(effects, parameters, name)
  if (anyDuplicated(effects)) {
    abort("argument", ticked(name), " names ", ticked(effects[anyDuplicated(effects)]), " twice.")
  }
  check_limit(length(effects), "random_effects", "random effects")
  blocks
}

#' The covariates' formulas, in the parameters' order
#' @param covariates The argument.
#' @param parameters Character.
#' @noRd
check_covariates <- function(covariates, parameters) {
  if (!length(covariates)) {
    return(list())
  }
  is_one_sided <- function(formula) inherits(formula, "formula") && length(formula) == 2
  if (
    !is.list(covariates) ||
      !has_unique_names(covariates) ||
      !all(vapply(covariates, is_one_sided, NA))
  ) {
    abort(
      "argument",
      "`covariates` must be one-sided formulas named by parameter, as in `list(Cl = ~ sex)`."
    )
  }
  check_known(names(covariates), parameters, "covariates")
  for (formula in covariates) {
    check_formula_size(formula)
    # The bound is loose, so only what is far over the limit is refused before it is expanded.
    check_limit(most_terms(formula[[2]]) / 16, "parameters", "parameters in a model")
  }
  lapply(covariates[intersect(parameters, names(covariates))], with_plain_offsets)
}

#' Stop if a model's arguments contradict each other
#' @param model A `latentfim_mixed_model`.
#' @return The model.
#' @noRd
check_consistency <- function(model) {
  kinds <- families(model)
  if (!"mean" %in% kinds && any(model$error != "constant")) {
    abort(
      "argument",
      "`error` describes a Gaussian mean, but this model gives the distribution itself."
    )
  }
  if (!is.null(model$censored) && all(kinds == "log_density")) {
    abort(
      "argument",
      "A model given by its log-density has no tail probability for `censored`. ",
      "Write the censored rows' terms into it with `ifelse()`."
    )
  }
  if (!is.null(model$censored) && !is.null(model$response$status)) {
    abort("argument", "Give the censoring either by `Surv()` or by `censored`, not both.")
  }
  if (!is.null(model$response$status) && any(kinds %in% c("hazard", category_families))) {
    abort(
      "formula",
      "`Surv()` goes with a distribution of times, such as `dweibull()`. With `hazard()` the ",
      "response is the status, and the time is in the column `TIME`."
    )
  }
  for (part in responses(model)[kinds %in% vocabulary()$families]) {
    check_distribution_arguments(part$family, names(part$operands))
  }
  check_nested_fixed(model)
  check_nested_classes(model)
  plain <- plain_parameters(model, list())
  # Covariate effects get their names from the data, so those are checked with it.
  weights <- if (membership_key %in% names(model$covariates)) paste0("alpha", 1:model$classes$n)
  owners <- paste0(c(names(model$covariates), weights), ".", recycle0 = TRUE)
  is_known <- function(names) !vapply(names, function(name) any(startsWith(name, owners)), NA)
  vary <- as.character(model[["classes"]]$vary)
  check_known(vary[is_known(vary)], plain$term, "vary")
  for (name in intersect(vary, names(model$fixed))) {
    abort(
      "argument",
      ticked(name),
      " varies, so fix it by class, as in ",
      ticked(paste0(name, ".1")),
      "."
    )
  }
  parameters <- if (length(vary)) with_class_parameters(plain, model, NULL) else plain
  check_values(parameters, model$fixed[is_known(names(model$fixed))], "fixed")
  check_values(plain, model$start, "start")
  model
}
