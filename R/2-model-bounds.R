# Bounds on parameters, on their natural scale.

#' Each parameter's bounds. A class's parameter, such as `b.1`, defaults to the bounds of `b`.
#' @param model A `latentfim_model`.
#' @param parameters List from `new_parameters()`.
#' @return List: `lower` and `upper`, which are infinite where there is no bound.
#' @noRd
declared_bounds <- function(model, parameters) {
  side <- function(name, none) {
    given <- model[[name]]
    if (!length(given)) {
      return(rep(none, length(parameters$term)))
    }
    has_bound <- parameters$term %in% names(given)
    values <- given[ifelse(has_bound, parameters$term, plain_terms(parameters))]
    replace(unname(values), is.na(values), none)
  }
  list(lower = side("lower", -Inf), upper = side("upper", Inf))
}

#' Stop unless a model's bounds belong to its parameters, and leave each some value
#' @inheritParams declared_bounds
#' @param is_listed Function: whether names must be among `parameters` already.
#' @noRd
check_bounds <- function(model, parameters, is_listed = nzchar) {
  if (!length(c(model$lower, model$upper))) {
    return(invisible())
  }
  known <- setdiff(c(parameters$term, parameters[["plain"]]), NA)
  for (side in c("lower", "upper")) {
    check_known(Filter(is_listed, names(model[[side]])), known, side)
  }
  table <- model$parameters
  others <- table_rows(table, !table$name %in% parameters$term)
  bounds <- Map(c, declared_bounds(model, parameters), others[c("lower", "upper")])
  names <- c(parameters$term, others$name)
  scale <- c(parameters$scale, rep("identity", length(others$name)))
  is_free <- !names %in% names(model$fixed)
  for (k in which(bounds$lower > bounds$upper | (bounds$lower == bounds$upper & is_free))) {
    abort("parameters", "For {ticked(names[[k]])}, `lower` must be below `upper`.")
  }
  ends <- scale_limits(scale)
  for (k in which(is_free & (bounds$upper <= ends$lower | bounds$lower >= ends$upper))) {
    range <- describe_range(scale[[k]])
    abort("parameters", "The bounds of {ticked(names[[k]])} leave it no value {range}.")
  }
}

#' A sentence on the first value that lies outside its bounds
#' @param values Named numbers.
#' @inheritParams declared_bounds
#' @param argument String: where the values came from.
#' @param parameters List with the `term` of each parameter.
#' @return String, or NULL if all are within their bounds.
#' @noRd
describe_out_of_bounds <- function(
  values,
  model,
  argument,
  parameters = list(term = names(values))
) {
  if (!length(values) || !length(c(model$lower, model$upper))) {
    return(NULL)
  }
  bounds <- declared_bounds(model, parameters)
  values <- values[parameters$term]
  k <- which(values < bounds$lower | values > bounds$upper)[1]
  if (!is.na(k)) {
    fill_in(
      "In {ticked(argument)}, {ticked(parameters$term[[k]])} is {values[[k]]}, ",
      "outside its bounds of {bounds$lower[[k]]} to {bounds$upper[[k]]}."
    )
  }
}
