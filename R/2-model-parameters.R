# A model's parameters, before and after it meets data.
#
# The description's table has a row for each parameter that the reader declared, fixed or bounded:
# * `name`, and the `label` under which a summary lists it, or NA;
# * whether it `is_structural`, and so read by the statements, and its `scale`;
# * its `start`, and whether that `is_default` for a `theta` that leaves it out;
# * `lower`, `upper`, and the value at which it is `fixed`, or NA;
# * the `link` that the statements apply to it, or NA, and the range that this leads to, from
#   `link_low` over `link_width`.
#
# Covariates and classes give their parameters' names only with data. The whole list is then a table
# of `term` (the name), `kind`, `scale` (which gives the range, and Wald intervals) and `free`.

#' The description's table of parameters, with none fixed or bounded
#' @param start Named numbers.
#' @param scale Character.
#' @param ... Other columns, or one value for all rows.
#' @noRd
declare_parameters <- function(start, scale, ...) {
  table <- list(name = names(start), label = NA_character_, is_structural = TRUE, scale = scale)
  table[c("start", "is_default", "link", "link_low", "link_width")] <-
    list(start, FALSE, NA_character_, 0, 1)
  table[...names()] <- list(...)
  lapply(table, rep_len, length(start))
}

#' The table of parameters with its fixed values and bounds, which may add rows
#' @param table List from `declare_parameters()`.
#' @param fixed,lower,upper Named numbers.
#' @noRd
with_constraints <- function(table, fixed, lower, upper) {
  name <- unique(c(table$name[!is.na(table$start)], names(c(fixed, lower, upper))))
  table <- table_rows(table, match(name, table$name))
  table$name <- name
  table$is_structural <- table$is_structural %in% TRUE
  table$is_default <- table$is_default %in% TRUE
  table$lower <- replace(rep(-Inf, length(name)), match(names(lower), name), lower)
  table$upper <- replace(rep(Inf, length(name)), match(names(upper), name), upper)
  table$fixed <- unname(fixed[name])
  table
}

#' Values, and the model's defaults for the free parameters that they leave out
#' @param model A `latentfim_mixed_model`.
#' @param theta Named numbers.
#' @param parameters List from `new_parameters()`.
#' @noRd
with_default_values <- function(model, theta, parameters) {
  table <- model$parameters
  absent <- setdiff(parameters$term[parameters$free], names(theta))
  c(theta, stats::setNames(table$start, table$name)[table$is_default & table$name %in% absent])
}

#' The parameters' names without their classes' numbers; NA for the classes' weights
#' @param parameters List from `new_parameters()`.
#' @noRd
plain_terms <- function(parameters) parameters[["plain"]] %||% parameters$term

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
      "Two parameters would both be called {ticked(term[anyDuplicated(term)])}. ",
      "Rename the one in `start`, or the column."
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

#' A mixed model's parameters as they would be without classes
#' @inheritParams mixed_parameters
#' @noRd
plain_parameters <- function(model, columns) {
  levels <- effect_levels(model)
  variances <- covariances <- character()
  for (k in which(lengths(levels) > 0)) {
    variances <- c(variances, variance_terms(unlist(levels[[k]]), names(levels)[[k]]))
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
      residual = on_scale("log", residual_terms(model)),
      shape = shape_column(model, "scale")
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
    abort("parameters", "In {ticked(name)}, the classes' weights must add up to less than 1.")
  }
  scale <- parameters$scale[position]
  # A search cannot leave a boundary that it starts on.
  may_be_zero <- name != "start" & parameters$kind[position] %in% c("variance", "residual", "rate")
  ends <- scale_limits(scale)
  is_low <- values < ends$lower | (values == ends$lower & !may_be_zero)
  is_bad <- (is_low & is.finite(ends$lower)) | (values >= 1 & ends$upper == 1)
  if (any(is_bad)) {
    first <- which(is_bad)[[1]]
    range <- describe_range(scale[[first]], may_be_zero[[first]])
    abort(
      "parameters",
      "In {ticked(name)}, {ticked(names(values)[[first]])} must be {range}, not {values[[first]]}."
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
    abort("parameters", "`theta` needs a value for {ticked(absent, most = 20)}.")
  }
  override(parameters, theta, fixed, "theta")
}

#' The whole parameter vector from given and fixed values, with NA for the other parameters
#' @inheritParams check_values
#' @param fixed Named numbers.
#' @noRd
override <- function(parameters, values, fixed, name) {
  shared <- intersect(names(values), names(fixed))
  clashing <- shared[abs(values[shared] - fixed[shared]) > 1e-12 * abs(fixed[shared])]
  if (length(clashing)) {
    abort(
      "parameters",
      "{ticked(name)} gives another value for {ticked(clashing)}, which the model fixes."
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
    ),
    # Fisher's z.
    correlation = list(to = atanh, from = tanh, slope = function(x) 1 / (1 - x^2))
  )
}

#' The `lower` and `upper` limits of scales
#' @param scales Character.
#' @noRd
scale_limits <- function(scales) {
  list(
    lower = ifelse(scales == "identity", -Inf, 0 - (scales == "correlation")),
    upper = ifelse(scales %in% c("identity", "log"), Inf, 1)
  )
}

#' The range of a scale that has limits, in words
#' @param scale String.
#' @param may_be_zero Flag, for the log scale.
#' @noRd
describe_range <- function(scale, may_be_zero = FALSE) {
  if (scale != "log") {
    return(paste("between", scale_limits(scale)$lower, "and 1"))
  }
  if (may_be_zero) "at least 0" else "above 0"
}

# The classes' membership formula is kept among the covariates, under a name that no parameter has.
membership_key <- "latent_classes()"

#' A model's parameters, with a copy per class of each that varies, and the classes' weights
#' @param parameters List from `plain_parameters()`.
#' @param model A `latentfim_mixed_model`.
#' @param columns Character: the membership's model-matrix columns.
#' @return As `parameters`, with each parameter's `plain` name and its `class`, or NA.
#' @noRd
with_class_parameters <- function(parameters, model, columns) {
  count <- model$classes$n
  varies <- parameters$term %in% model$classes$vary
  at <- rep(seq_along(varies), 1 + varies * (count - 1))
  class <- replace(seq_along(at) - match(at, at) + 1L, !varies[at], NA)
  terms <- parameters$term[at]
  terms[varies[at]] <- paste0(terms, ".", class)[varies[at]]
  weights <- paste0("alpha", seq_len(count - 1))
  slopes <- paste0(rep(weights, each = length(columns)), ".", columns, recycle0 = TRUE)
  if (!is.null(model$odds_terms)) {
    slopes <- model$odds_terms[-seq_along(weights)]
    weights <- model$odds_terms[seq_along(weights)]
  }
  scales <- stats::setNames(parameters$scale[at], terms)
  of_kind <- function(kind) scales[parameters$kind[at] == kind]
  kinds <- lapply(stats::setNames(nm = unique(parameters$kind)), of_kind)
  odds <- list(weight = on_scale("logit", weights), effect = on_scale("identity", slopes))
  none <- rep(NA, length(c(weights, slopes)))
  c(
    new_parameters(c(kinds, odds), model$fixed),
    list(plain = c(parameters$term[at], none), class = c(class, none))
  )
}
