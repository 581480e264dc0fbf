# What the dosing records ask of a model's states.

#' A graph without its last states, if they are constant, never read and never dosed
#' @param lowered List from `prune_graph()`.
#' @param events NULL, or the list from `core_dosing()`.
#' @noRd
without_undosed_states <- function(lowered, events) {
  terms <- lowered$terms
  last <- max(terms$value[terms$op %in% c("state", history_terms)], events$compartment, 1)
  is_spare <- terms$op %in% names(part_defaults) & terms$value > last
  slopes <- unlist(terms$operands[is_spare & terms$op == "d/dt"])
  if (!any(is_spare) || !all(terms$op[slopes] == "number" & terms$value[slopes] == 0)) {
    return(lowered)
  }
  rewrite_graph(lowered, function(graph, at) if (is_spare[[at]]) add_number(graph, 0))
}

#' A graph with equations in place of `pk_conc()`, where its closed form will not do
#'
#' That form is a sum over the doses, which cannot replace, multiply or empty an amount. Nor can it
#' stand beside the equation that may be needed to integrate a hazard over time.
#' @inheritParams with_core
#' @noRd
with_compartment_states <- function(bound, problem) {
  terms <- bound$terms
  events <- problem$records$events
  calls <- which(terms$op == "pk_conc")
  hazards <- families(problem$model) == "hazard"
  if (!length(calls) || !any(events$action > 0, hazards)) {
    return(bound)
  }
  is_one_model <- all(vapply(calls, is_same_term, NA, calls[[1]], terms))
  refuse_rows(
    problem$sheet,
    problem$records$row[events$action > 0 & !is_one_model],
    "unsupported",
    "The formula has several models of `pk_conc()`, but a compartment is replaced or emptied",
    " Write the compartments as equations."
  )
  if (!is_one_model) {
    return(bound)
  }
  graph <- new_graph()
  given <- terms$operands[[calls[[1]]]]
  # The rates of `pk_conc()` read the time of the next record, where equations would run on.
  columns <- c(bound$columns, list(events$time))
  stepwise <- copy_terms(graph, terms, given, function(at) {
    if (terms$op[[at]] == "time") add_term(graph, "column", value = length(columns))
  })
  running <- copy_terms(graph, terms, given, function(at) NULL)
  given[] <- ifelse(names(given) %in% names(dose_arguments), running[given], stepwise[given])
  states <- compartments_of_call(given)
  parts <- describe_compartments(given, states, graph)
  central <- add_term(graph, "state", value = match("central", states))
  concentration <- add_term(graph, "/", c(central, given[["V"]]))
  outputs <- bound$outputs
  outputs[] <- copy_terms(graph, terms, outputs, \(at) if (at %in% calls) concentration)[outputs]
  outputs[[1]] <- add_term(graph, "described", c(outputs[[1]], parts))
  c(prune_graph(graph, outputs)[c("terms", "outputs")], list(columns = columns))
}

#' Warn if a steady state is added to earlier doses in equations that are not linear
#' @param terms List from `graph_terms()`.
#' @inheritParams with_core
#' @noRd
mention_superposition <- function(terms, problem) {
  is_added <- problem$records$events$steady_state == 2
  if (!any(is_added)) {
    return(invisible())
  }
  slopes <- which(terms$op == "d/dt")
  # A state that no equation reads gains nothing from a steady state.
  read <- terms$value[terms_needed(terms, slopes) & terms$op == "state"]
  if (
    any(state_degrees(terms)[unlist(terms$operands[slopes[terms$value[slopes] %in% read]])] > 1)
  ) {
    warn(
      "superposition",
      "`SS` is 2 in {at_rows(problem$sheet, sort(problem$records$row[is_added]))}, which adds a ",
      "dose's steady state to what earlier doses left. The equations are not linear, so that sum ",
      "is not their solution, and may even be negative. Give those doses with `ADDL` instead."
    )
  }
}

#' Each term's degree in the states: 0, 1, or more where it is not linear in them
#' @inheritParams mention_superposition
#' @noRd
state_degrees <- function(terms) {
  degrees <- as.double(terms$op == "state")
  for (at in which(lengths(terms$operands) > 0)) {
    given <- degrees[terms$operands[[at]]]
    degrees[[at]] <- switch(
      terms$op[[at]],
      `+` = ,
      `-` = max(given),
      `*` = sum(given),
      `/` = given[[1]] + 2 * given[[2]],
      ifelse = max(2 * given[[1]], given),
      2 * max(given)
    )
  }
  degrees
}
