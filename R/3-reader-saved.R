# Checking the models and fits that users pass in, and migrating any saved in an earlier format.
#
# Format 2 added elements to format 1. Format 3 has the description of 2-model-description.R, in
# which a random effect that stands in the graph is no parameter. Its first models have fewer rules
# for data.

#' A fit made by this package, in the current format
#' @param fit The argument.
#' @noRd
check_fit <- function(fit) {
  check_class(fit, "latentfim_fit", "fit", "`fit_mixed()`, `fit_mixture()` or `as_latentfim()`")
  if (fit$format_version < format_version) {
    is_parameter <- !fit$parameters$term %in% fit$model[["nlmixr2"]]$etas
    fit$parameters <- table_rows(fit$parameters, is_parameter)
    fit$theta <- fit$theta[is_parameter]
    fit$model <- check_model(fit$model)
    # Format 2 kept sampled integrals under this name, for `update()`.
    fit$legacy <- NULL
    fit$format_version <- format_version
  }
  if (lacks_rules(fit$model)) {
    fit$model <- check_model(fit$model)
  }
  fit
}

#' A model made by this package, in the current format
#' @param model The argument.
#' @noRd
check_model <- function(model) {
  check_class(model, "latentfim_model", "model", "`mixed_model()` or `mixture_model()`")
  if (lacks_rules(model)) {
    with_current_rules(model)
  } else if (model$format_version == format_version) {
    model
  } else if (inherits(model, "latentfim_mixed_model")) {
    migrate_mixed_model(unclass(model))
  } else {
    added <- list(covariance = model$covariance %||% "full", shared = isTRUE(model$shared))
    utils::modifyList(model, c(added, format_version = format_version))
  }
}

#' Whether a model of format 3 was saved before some of the rules for data existed
#' @inheritParams check_model
#' @noRd
lacks_rules <- function(model) {
  rules <- .subset2(model, "data_rules")
  !is.null(rules) && length(rules) < length(formals(new_data_rules))
}

#' A saved model with all of its language's rules for data
#' @inheritParams check_model
#' @noRd
with_current_rules <- function(model) {
  model$data_rules <- if (inherits(model$source, "latentfim_nlmixr2_source")) {
    reread_rules(model)
  } else {
    do.call(new_data_rules, model$data_rules, quote = TRUE)
  }
  model
}

#' The rules of a saved model for nlmixr2, from its code. Warns if its graph means something else.
#' @inheritParams check_model
#' @noRd
reread_rules <- function(model) {
  code <- model$source$code
  ini <- list(thetas = list(name = model$parameters$name), etas = model$effects$name)
  lines <- lapply(code, function(line) list(code = line, place = "The saved model"))
  home <- found_environment(model$statements$found, baseenv())
  facts <- tryCatch(quietly(read_model_block(lines, ini, home)), latentfim_error = \(error) NULL)
  saved <- model$data_rules
  is_same <- !is.null(facts) &&
    identical(as.character(facts$states), as.character(model$statements$states)) &&
    identical(as.character(facts$closed), saved$backward_states) &&
    !"round" %in% unlist(lapply(code, all.names))
  if (!is_same) {
    warn(
      "saved",
      "This model was saved by a version that read its code otherwise than rxode2 does. ",
      "Read its function again with `as_mixed_model()`, and fit it again."
    )
    facts <- list(
      endpoints = names(families(model)),
      compartments = saved$endpoint_numbers,
      nocb = saved$backward_columns,
      closed = saved$backward_states
    )
  }
  nlmixr2_data_rules(facts, symbol_names(model))
}

#' A mixed model of format 1 or 2 in the current format
#' @param old List.
#' @noRd
migrate_mixed_model <- function(old) {
  facts <- old[["nlmixr2"]]
  distribution <- old$distribution
  endpoints <- distribution_endpoints(distribution)
  parts <- if (is.null(old[["fn"]])) {
    statements <- old[c("terms", "symbols")]
    statements$outputs <- distribution$operands
    others <- old[intersect(c("constants", "found", "guarded", "states"), names(old))]
    observations <- old$response
    names(observations)[names(observations) == "value"] <- "response"
    list(
      statements = c(statements, others),
      observations = c(
        observations,
        compact(list(column = distribution$column, endpoints = endpoints))
      ),
      source = formula_source(old$formula),
      formula = old$formula
    )
  } else {
    type <- if (endpoints[[1]]$family == "mean") "structural" else "likelihood"
    response <- as.character(old$response$value)
    read_function(old$fn, old$predictors, response, type, distribution$column, names(endpoints))
  }
  without_etas <- function(values) values[!names(values) %in% facts$etas]
  parts$parameters <- declare_parameters(without_etas(old$start), without_etas(old$transform))
  parts$effects <- new_effects(old$blocks, old[["nested"]], is_leaf = !is.null(facts))
  parts$observations <- with_error_models(parts$observations, old$error, facts$deviations)
  parts$data_rules <- new_data_rules(recipe = old[["recipe"]])
  if (!is.null(facts)) {
    parts <- nlmixr2_parts(parts, facts)
  }
  parts[c("covariates", "captured")] <- old[c("covariates", "captured")]
  parts[c("classes", "censored")] <- list(old[["classes"]], old$censored)
  lower <- check_named_numbers(facts$lower, "lower", none = -Inf)
  upper <- check_named_numbers(facts$upper, "upper", none = Inf)
  with_current_rules(assemble_mixed_model(parts, without_etas(old$fixed), lower, upper))
}
