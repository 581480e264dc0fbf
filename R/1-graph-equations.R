# Differential equations in a formula's block.
#
# A state is a leaf of the graph. Its "parts" are its derivative, its initial value and the
# properties of its doses. Each part is assigned under a name such as "d/dt(x)", so that `if` treats
# it like any other variable. At the end each part becomes a term that holds its state's number, and
# one "described" term links all parts to the formula's value.

# The value of each part that the block does not assign.
part_defaults <- list(`d/dt` = 0, initial = 0, f = 1, alag = 0, rate = NaN, dur = NaN)
part_spellings <- c(f = "f", F = "f", alag = "alag", lag = "alag", rate = "rate", dur = "dur")

# The parts that describe a dose, named by the arguments of `pk_conc()` that give them.
dose_arguments <- c(bioavailability = "f", lag = "alag", rate = "rate", duration = "dur")

#' The name under which a part of a state's description is assigned
#' @param part,state Character.
#' @noRd
part_name <- function(part, state) {
  ifelse(part == "initial", paste0(state, "(0)"), paste0(part, "(", state, ")"))
}

#' The part and the state that the left side of an assignment names
#' @param target Language object.
#' @return NULL, or strings: the `part` and the `state`.
#' @noRd
described_by <- function(target) {
  is_slope <- callee(target) == "/" && length(target) == 3 && identical(target[[2]], quote(d))
  inner <- if (is_slope) target[[3]] else target
  if (!is.call(inner) || length(inner) != 2 || !is.symbol(inner[[1]])) {
    return(NULL)
  }
  if (!is_slope && identical(inner[[2]], 0)) {
    return(c(part = "initial", state = callee(inner)))
  }
  part <- if (is_slope) c(dt = "d/dt")[callee(inner)] else part_spellings[callee(inner)]
  if (!is.na(part) && is.symbol(inner[[2]])) {
    c(part = unname(part), state = as.character(inner[[2]]))
  }
}

#' The states that a block has equations for, in their order
#' @param expr Language object.
#' @return Character or NULL.
#' @noRd
find_states <- function(expr) {
  name <- callee(expr)
  if (name %in% c("{", "(", "if", "for", "switch")) {
    return(unique(unlist(lapply(as.list(expr)[-1], find_states))))
  }
  described <- if (name %in% c("<-", "=")) described_by(expr[[2]])
  if (identical(described[["part"]], "d/dt")) described[["state"]]
}

#' Give a formula's scope its states, and their parts' defaults
#' @param states Character or NULL.
#' @inheritParams lower
#' @noRd
declare_states <- function(states, scope) {
  if (!length(states)) {
    return(invisible())
  }
  check_limit(length(states), "states", "states in differential equations")
  shared <- intersect(states, scope$parameters)
  if (length(shared)) {
    abort("name_clash", "{ticked(shared)} is both a state and a parameter. Rename one.")
  }
  scope$states <- states
  for (number in seq_along(states)) {
    scope$assigned[[states[[number]]]] <- add_term(scope$graph, "state", value = number)
    parts <- part_name(names(part_defaults), states[[number]])
    scope$assigned[parts] <- lapply(part_defaults, known)
  }
}

#' The name that an assignment's left side stands for, or NULL if it is neither a name nor a part
#' @inheritParams described_by
#' @inheritParams lower
#' @noRd
assigned_name <- function(target, scope) {
  if (is.symbol(target)) {
    name <- as.character(target)
    if (name %in% scope$states) {
      abort(
        "formula",
        "{ticked(name)} is a state, so only its equation can change it. For its initial value, ",
        "assign to {ticked(part_name('initial', name))}."
      )
    }
    return(name)
  }
  described <- described_by(target)
  if (is.null(described)) {
    return(NULL)
  }
  state <- described[["state"]]
  name <- part_name(described[["part"]], state)
  if (!state %in% scope$states) {
    abort(
      "formula",
      "{ticked(name)} cannot be assigned to{inside(scope)}: the formula's own block has no ",
      "equation `d/dt({state})`.{did_you_mean(state, scope$states %||% character())}"
    )
  }
  name
}

#' Stop if a block's last line is an equation, or if a state's derivative is read
#' @param whole Language object: the right side.
#' @inheritParams lower
#' @noRd
check_equations_layout <- function(whole, scope) {
  last <- whole
  while (callee(last) %in% c("{", "(")) {
    last <- last[[length(last)]]
  }
  if (callee(last) %in% c("<-", "=") && !is.null(described_by(last[[2]]))) {
    abort("formula", "End the block with what is observed, such as `central / V`.")
  }
  reads_slope <- function(expr) {
    parts <- as.list(expr)[-seq_len(1 + callee(expr) %in% c("<-", "="))]
    is_slope <- callee(expr) == "dt" && length(expr) == 2 && code_text(expr[[2]]) %in% scope$states
    is_slope || any(vapply(Filter(is.call, parts), reads_slope, NA))
  }
  if (reads_slope(whole)) {
    abort("formula", "`d/dt()` can only be assigned to. Give its value a name, and use that twice.")
  }
}

#' A "described" term, which links a term to the parts of all states
#' @param term Integer.
#' @inheritParams lower
#' @param compartments NULL, or the list from `write_compartments()`.
#' @noRd
with_equations <- function(term, scope, compartments) {
  graph <- scope$graph
  describe <- function(part, number) {
    name <- part_name(part, scope$states[[number]])
    value <- forced(scope$assigned[[name]])
    if (part != "d/dt" && identical(value, known(part_defaults[[part]]))) {
      return(NULL)
    }
    value <- as_term(value, scope)
    if (part != "d/dt" && "state" %in% graph$op[terms_needed(graph_terms(graph), value)]) {
      abort("formula", "{ticked(name)} cannot depend on a state.")
    }
    add_term(graph, part, value, number + length(compartments$states))
  }
  parts <- expand.grid(part = names(part_defaults), number = seq_along(scope$states))
  described <- unlist(Map(describe, as.character(parts$part), parts$number), use.names = FALSE)
  add_term(graph, "described", c(term, compartments$terms, described))
}

#' Rewrite `pk_conc()` as the first states, if equations or a hazard need its value between rows
#' @param distribution List from `lower_response()`.
#' @inheritParams lower
#' @return NULL, or a list: the `states`, and the `terms` that describe them.
#' @noRd
write_compartments <- function(distribution, scope) {
  graph <- scope$graph
  calls <- which(graph$op == "pk_conc")
  if (!length(calls)) {
    return(NULL)
  }
  hazards <- Filter(function(part) part$family == "hazard", distribution_endpoints(distribution))
  rates <- distribution$operands[unlist(lapply(hazards, `[[`, "at"))]
  if (!length(scope$states) && !any(terms_needed(graph_terms(graph), rates)[calls])) {
    return(NULL)
  }
  if (!all(vapply(calls, is_same_term, NA, calls[[1]], graph))) {
    abort(
      "formula",
      "Beside `d/dt()`, or in a hazard, a formula can have only one model of `pk_conc()`. ",
      "Write the others as equations."
    )
  }
  given <- graph$operands[[calls[[1]]]]
  states <- compartments_of_call(given)
  graph$value[graph$op == "state"] <- graph$value[graph$op == "state"] + length(states)
  graph$op[c(calls - 1, calls)] <- rep(c("state", "/"), each = length(calls))
  graph$value[calls - 1] <- match("central", states)
  graph$operands[calls] <- lapply(calls - 1L, c, given[["V"]])
  list(states = states, terms = describe_compartments(given, states, graph))
}

#' The equations of `pk_conc()`'s compartments, in the names of its arguments
#' @param states Character: "central", and any of the others.
#' @return Named list of expressions, with the central compartment's last.
#' @noRd
compartment_slopes <- function(states) {
  others <- as.list(expression(
    depot = -ka * depot,
    peripheral = Q / V * central - Q / V2 * peripheral,
    peripheral2 = Q2 / V * central - Q2 / V3 * peripheral2
  ))[setdiff(states, "central")]
  subtract <- function(rest, slope) call("-", rest, slope)
  c(others, central = Reduce(subtract, others, quote(-Cl / V * central)))
}

#' The terms that describe the compartments of `pk_conc()` as states
#' @param given Named integers: its arguments.
#' @param states Character.
#' @inheritParams is_same_term
#' @noRd
describe_compartments <- function(given, states, graph) {
  amounts <- lapply(seq_along(states), function(k) add_term(graph, "state", value = k))
  scope <- new_scope(graph, assigned = c(as.list(given), stats::setNames(amounts, states)))
  slopes <- compartment_slopes(states)
  parts <- dose_arguments[names(dose_arguments) %in% names(given)]
  unlist(lapply(seq_along(states), function(k) {
    values <- c(lower(slopes[[states[[k]]]], scope), unname(given[names(parts)]))
    unname(Map(add_term, list(graph), c("d/dt", parts), values, k))
  }))
}

#' The terms that give the doses' properties, and the terms that give the dynamics between records
#' @param terms List from `graph_terms()`.
#' @return List of integers: `dose` and `rate`.
#' @noRd
dosing_roots <- function(terms) {
  arguments <- unlist(pk_calls(terms))
  is_per_dose <- names(arguments) %in% names(dose_arguments)
  list(
    dose = c(arguments[is_per_dose], which(terms$op %in% dose_arguments)),
    rate = c(arguments[!is_per_dose], which(terms$op %in% c("d/dt", "initial")))
  )
}

#' The compartments of one call of `pk_conc()`
#' @param given Named integers: its arguments.
#' @noRd
compartments_of_call <- function(given) {
  has <- function(name) name %in% names(given)
  c("depot", "central", "peripheral", "peripheral2")[c(has("ka"), TRUE, has("Q"), has("Q2"))]
}

# Leaves for the history of the doses. Their value is a state's number, or 0 for all states.
history_terms <- c("tlast", "podo", "tfirst", "dosenum")

#' The names that a statement assigns to
#' @param code Language object.
#' @noRd
assigned_names <- function(code) {
  if (callee(code) %in% c("{", "if")) {
    unique(unlist(lapply(as.list(code)[-1], assigned_names)))
  } else if (callee(code) == "<-" && is.symbol(code[[2]])) {
    as.character(code[[2]])
  }
}

#' The operands of each call of `pk_conc()`, named by argument
#' @param terms List from `graph_terms()`.
#' @noRd
pk_calls <- function(terms) terms$operands[terms$op == "pk_conc"]
