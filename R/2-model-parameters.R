# A model's parameters are a list of parallel vectors: `term` (the name), `kind`, `scale` (on which
# intervals are built, and which gives the range) and `free`.

#' Describe parameters
#' @param groups Named list, by kind, of the parameters' scales named by term.
#' @param fixed Named numbers.
#' @param limit String: the element of `limits` that bounds their number.
#' @noRd
new_parameters <- function(groups, fixed, limit = "parameters") {
  scale <- unlist(unname(groups))
  term <- names(scale)
  if (anyDuplicated(term)) {
    abort(
      "argument",
      "Two parameters would both be called ",
      ticked(term[anyDuplicated(term)]),
      ". Rename the one in `start`, or the column."
    )
  }
  check_limit(length(term), limit, "parameters in a model")
  list(
    term = term,
    kind = rep(names(groups), lengths(groups)),
    scale = unname(scale),
    free = !term %in% names(fixed)
  )
}

#' One scale for several terms
#' @param scale String.
#' @param terms Character.
#' @noRd
on_scale <- function(scale, terms) `names<-`(rep(scale, length(terms)), terms)

#' The pairs of correlated random effects
#' @param blocks List of character vectors.
#' @param prefix String: "" for the subjects' effects, or a nested column's name and a dot.
#' @return Character matrix with two rows and a column, named by term, per covariance.
#' @noRd
covariance_pairs <- function(blocks, prefix = "") {
  pairs <- lapply(blocks[lengths(blocks) > 1], utils::combn, 2)
  pairs <- matrix(as.character(unlist(pairs)), nrow = 2)
  colnames(pairs) <- paste0("cov.", prefix, pairs[1, ], ".", pairs[2, ], recycle0 = TRUE)
  pairs
}

#' The blocks of the subjects and of each nested column, named by their prefixes
#' @param model A `latentfim_mixed_model`.
#' @noRd
effect_levels <- function(model) {
  nested <- model[["nested"]]
  if (is.null(nested)) {
    return(`names<-`(list(model$blocks), ""))
  }
  prefixes <- paste0(names(nested), ".", recycle0 = TRUE)
  # In nlmixr2's language every effect has a name of its own.
  prefixes[is_nlmixr2(model)] <- ""
  stats::setNames(c(list(model$blocks), nested), c("", prefixes[seq_along(nested)]))
}

#' A mixed model's parameters
#' @param model A `latentfim_mixed_model`.
#' @param columns Named list: each structural parameter's model-matrix columns.
#' @noRd
mixed_parameters <- function(model, columns) {
  plain <- plain_parameters(model, columns[names(columns) != membership_key])
  if (is.null(model[["classes"]])) {
    return(plain)
  }
  check_known(model$classes$vary, plain$term, "vary")
  with_class_parameters(plain, model, columns[[membership_key]])
}

#' Those of one class
#' @inheritParams mixed_parameters
#' @noRd
plain_parameters <- function(model, columns) {
  levels <- effect_levels(model)
  variances <- covariances <- character()
  for (k in which(lengths(levels) > 0)) {
    variances <- c(variances, paste0("omega2.", names(levels)[[k]], unlist(levels[[k]])))
    if (any(lengths(levels[[k]]) > 1)) {
      covariances <- c(covariances, colnames(covariance_pairs(levels[[k]], names(levels)[[k]])))
    }
  }
  owners <- rep(names(columns), lengths(columns))
  coefficients <- paste0(owners, ".", unlist(columns), recycle0 = TRUE)
  new_parameters(
    list(
      population = model$transform,
      # Saved fits know the covariates' coefficients by this name.
      effect = on_scale("identity", coefficients),
      variance = on_scale("log", variances),
      covariance = on_scale("identity", covariances),
      residual = on_scale("log", residual_terms(model))
    ),
    model$fixed
  )
}

#' Stop unless values belong to known parameters and lie in their range
#' @param parameters List from `new_parameters()`.
#' @param values Named numbers.
#' @param name String: the argument they came in.
#' @noRd
check_values <- function(parameters, values, name) {
  if (!length(values)) {
    return(invisible())
  }
  check_known(names(values), parameters$term, name)
  position <- match(names(values), parameters$term)
  if (!is.null(parameters[["plain"]]) && sum(values[parameters$kind[position] == "weight"]) >= 1) {
    abort("parameters", "In ", ticked(name), ", the classes' weights must add up to less than 1.")
  }
  scale <- parameters$scale[position]
  # A search cannot leave a boundary that it starts on.
  may_be_zero <- name != "start" & parameters$kind[position] %in% c("variance", "residual", "rate")
  is_low <- scale != "identity" & (values < 0 | (values == 0 & !may_be_zero))
  is_bad <- is_low | (scale %in% c("logit", "probit") & values >= 1)
  if (any(is_bad)) {
    first <- which(is_bad)[[1]]
    range <- if (scale[[first]] != "log") {
      "between 0 and 1"
    } else if (may_be_zero[[first]]) {
      "at least 0"
    } else {
      "above 0"
    }
    abort(
      "parameters",
      "In ",
      ticked(name),
      ", ",
      ticked(names(values)[[first]]),
      " must be ",
      range,
      ", not ",
      values[[first]],
      "."
    )
  }
}

#' The whole parameter vector from a user's values of the free ones
#' @inheritParams check_values
#' @param theta The argument.
#' @param fixed Named numbers.
#' @return Named numbers.
#' @noRd
complete_theta <- function(parameters, theta, fixed) {
  theta <- check_named_numbers(if (!missing(theta)) theta, "theta")
  check_values(parameters, theta, "theta")
  absent <- setdiff(parameters$term[parameters$free], names(theta))
  if (length(absent)) {
    abort("parameters", "`theta` needs a value for ", ticked(absent, most = 20), ".")
  }
  override(parameters, theta, fixed, "theta")
}

#' The whole parameter vector, with NA where neither the values nor the fixed ones say anything
#' @inheritParams check_values
#' @param fixed Named numbers.
#' @noRd
override <- function(parameters, values, fixed, name) {
  shared <- intersect(names(values), names(fixed))
  clashing <- shared[abs(values[shared] - fixed[shared]) > 1e-12 * abs(fixed[shared])]
  if (length(clashing)) {
    abort(
      "parameters",
      ticked(name),
      " gives another value for ",
      ticked(clashing),
      ", which the model fixes."
    )
  }
  stats::setNames(c(fixed, values)[parameters$term], parameters$term)
}

#' Stop if there is nothing to estimate
#' @inheritParams check_values
#' @noRd
check_some_free <- function(parameters) {
  if (!any(parameters$free)) {
    abort("argument", "Every parameter is fixed, so there is nothing to estimate.")
  }
}

#' The covariance matrix of a mixed model's random effects
#' @inheritParams covariance_pairs
#' @param theta Named numbers: the whole vector.
#' @noRd
effects_covariance <- function(blocks, theta, prefix = "") {
  effects <- as.character(unlist(blocks))
  covariance <- diag(theta[paste0("omega2.", prefix, effects, recycle0 = TRUE)], length(effects))
  dimnames(covariance) <- list(effects, effects)
  pairs <- covariance_pairs(blocks, prefix)
  covariance[rbind(t(pairs), t(pairs[2:1, , drop = FALSE]))] <- theta[colnames(pairs)]
  covariance
}

#' The same for all levels at once, with names such as `OCC.Cl` for nested effects
#' @inheritParams effect_levels
#' @inheritParams effects_covariance
#' @noRd
joint_covariance <- function(model, theta) {
  levels <- effect_levels(model)
  parts <- Map(effects_covariance, levels, list(theta), names(levels))
  level <- rep(seq_along(parts), vapply(parts, nrow, 1L))
  names <- paste0(names(levels)[level], unlist(levels), recycle0 = TRUE)
  covariance <- matrix(0, length(names), length(names), dimnames = list(names, names))
  for (k in seq_along(parts)) {
    covariance[level == k, level == k] <- parts[[k]]
  }
  covariance
}

#' A scale's function, its inverse and its derivative
#' @param scale String.
#' @noRd
scale_functions <- function(scale) {
  switch(
    scale,
    identity = list(to = identity, from = identity, slope = function(x) 1),
    log = list(to = log, from = exp, slope = function(x) 1 / x),
    logit = list(to = stats::qlogis, from = stats::plogis, slope = function(x) 1 / (x * (1 - x))),
    probit = list(
      to = stats::qnorm,
      from = stats::pnorm,
      slope = function(x) 1 / stats::dnorm(stats::qnorm(x))
    )
  )
}
