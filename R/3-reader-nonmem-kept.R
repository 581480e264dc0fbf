# Values that NONMEM's variables keep from one record to the next.
#
# One that depends on the data alone becomes a computed column. One that depends on parameters needs
# more, since the core sees one row at a time. It is computed again in each row, from the data of
# the last few rows that *changed* it. Amounts in the last of those rows come from copies of the
# compartments, which stop there.

# The most changes that a kept value may be built from.
most_changes <- 8

#' Define the value that each variable keeps from the previous record, if the code reads one
#' @inheritParams define
#' @noRd
define_kept_values <- function(program) {
  reads <- unlist(lapply(c(program$definitions, program$current), all.vars))
  for (kept in setdiff(grep("[.]before$", reads, value = TRUE), names(program$definitions))) {
    name <- unversioned(kept)
    last <- program$current[[name]]
    if (name %in% names(program$skipped)) {
      last <- define(program, name, call("ifelse", quote(EVID == 0), last, program$skipped[[name]]))
    }
    program$definitions[[kept]] <- if (is.null(last)) {
      text <- "is not assigned, and is no data item or variable of NONMEM's that latentfim knows."
      refused_value(program, program$places[[name]], paste(ticked(name), text))
    } else {
      call("previous", last)
    }
  }
}

#' The kept values that some expressions read, and that depend on more than the data
#' @inheritParams within_row
#' @noRd
modelled_kept_values <- function(program, exprs) {
  definitions <- needed_definitions(program$definitions, exprs)
  intersect(names(which(vapply(definitions, callee, "") == "previous")), modelled_names(program))
}

#' Replace the kept values that depend on parameters
#'
#' Most are never used, as where each `IF` of a series assigns a variable. They become zero.
#' @inheritParams rows_depending
#' @noRd
resolve_kept_values <- function(program, roots) {
  kept <- modelled_kept_values(program, lapply(roots, `[[`, "value"))
  if (!length(kept)) {
    return(invisible())
  }
  is_unknown <- each_as(kept, 1)
  values <- each_as(kept, 0)
  is_used <- function(flags) occurs(program, rows_depending(program, roots, flags))
  used <- if (is_used(is_unknown)) Filter(function(name) is_used(is_unknown[name]), kept)
  for (name in used) {
    variable <- kept_variable(program, name, kept)
    found <- if ("time" %in% variable$inputs) {
      kept_in_time(program, variable)
    } else {
      kept_over_rows(program, variable, function(rows) is_used(each_as(name, rows)))
    }
    values[[name]] <- found$value
    is_unknown[[name]] <- found$is_unknown
  }
  is_wrong <- rows_depending(program, roots, is_unknown)
  place <- program$places[[unversioned(kept[[1]])]]
  add_check(program, is_wrong, place, "reads a variable that it does not assign")
  program$definitions[kept] <- values
}

#' What a record does to a variable that keeps its value
#' @inheritParams define
#' @param kept Character: all kept values that depend on parameters.
#' @return List: the kept value's `name`; the `last` value in a record; the `inputs` of that, with
#'   those that are `columns`, `states` or `others` that are kept; an expression for the rows in
#'   which it `is_changed`; and a function `reads` for the rows in which it depends on some names.
#' @noRd
kept_variable <- function(program, name, kept) {
  last <- program$definitions[[name]][[2]]
  modelled <- modelled_names(program, beside = "time")
  is_same <- function(expr, known) {
    if (callee(expr) != "ifelse") {
      return((if (is.symbol(expr)) known[[as.character(expr)]]) %||% 0)
    }
    then <- is_same(expr[[3]], known)
    otherwise <- is_same(expr[[4]], known)
    if (reads_any(expr[[2]], modelled)) {
      then <- folded("&", then, otherwise)
    }
    folded("ifelse", may_be_nonzero(program, expr[[2]], modelled), then, otherwise)
  }
  known <- propagated(program, list(last), each_as(name, 1), is_same)
  inputs <- row_inputs(program, list(last))
  list(
    name = name,
    last = last,
    inputs = inputs,
    columns = setdiff(inputs, modelled),
    states = intersect(inputs, program$states),
    others = intersect(inputs, setdiff(kept, name)),
    is_changed = define(program, "changed", folded("!", is_same(last, known))),
    reads = function(names) {
      rows_depending(program, list(list(value = last, rows = 1)), each_as(names, 1), modelled)
    }
  )
}

#' A kept value, from the last few rows that changed it
#' @inheritParams define
#' @param variable List from `kept_variable()`.
#' @param is_used Function: whether the model reads the value in the rows that an expression gives.
#' @return List of expressions: the `value`, and the rows in which it `is_unknown`.
#' @noRd
kept_over_rows <- function(program, variable, is_used) {
  at_change <- function(expr) carried(program, expr, variable$is_changed)
  facts <- list(
    individual = program$inputs$NIREC,
    builds = variable$reads(variable$name),
    has_others = variable$reads(variable$others),
    has_amounts = variable$reads(variable$states)
  )
  columns <- named_symbols(variable$columns)
  changes <- list()
  is_unknown <- 0
  is_needed <- 1
  # Go back from change to change, until no row needs an earlier one.
  while (!length(changes) || is_used(is_needed)) {
    facts <- lapply(facts, at_change)
    columns <- lapply(columns, at_change)
    is_foreign <- call("!=", facts$individual, program$inputs$NIREC)
    if (is_used(folded("&", is_needed, is_foreign))) {
      refuse_kept(program, variable, "before the individual's own records have assigned it")
    }
    is_beyond <- folded("|", facts$has_others, if (length(changes)) facts$has_amounts else 0)
    if (length(changes) == most_changes || is_used(folded("&", is_needed, is_beyond))) {
      refuse_kept(program, variable, "where it depends on parameters, and many records build on it")
    }
    is_lost <- folded("&", is_needed, call("|", is_foreign, is_beyond))
    is_unknown <- define(program, "unknown", folded("|", is_unknown, is_lost))
    is_needed <- define(program, "needed", folded("&", is_needed, facts$builds))
    changes <- c(changes, list(c(columns, each_as(c(variable$others, variable$states), 0))))
  }
  amounts <- kept_amounts(program, variable, is_used)
  changes[[1]][variable$states] <- amounts$values
  after <- function(change, before) {
    copied(program, variable$last, c(change, each_as(variable$name, before)))
  }
  list(
    value = Reduce(after, changes, 0, right = TRUE),
    is_unknown = joined_by("|", list(is_unknown, is_needed, amounts$is_unknown))
  )
}

#' The amounts in the last row that changed a variable
#'
#' A copy of a compartment can stop at the individual's last such row, but cannot catch up after an
#' earlier one. Repeated events need that: their `increments` are left to `hazard_distribution()`.
#' @inheritParams kept_over_rows
#' @return List: the `values`, and an expression for the rows in which they are unknown.
#' @noRd
kept_amounts <- function(program, variable, is_used) {
  states <- variable$states
  if (!length(states)) {
    return(list(values = list(), is_unknown = 0))
  }
  to_come <- call("remaining", variable$is_changed, program$inputs$NIREC)
  is_pending <- define(program, "pending", call(">", to_come, 0))
  has_amounts <- carried(program, variable$reads(states), variable$is_changed)
  is_unknown <- call("&", has_amounts, call("|", is_pending, is_disturbed(program, states)))
  if (!is_used(is_unknown)) {
    values <- lapply(states, stopped_copy, program = program, is_running = is_pending)
    return(list(values = values, is_unknown = is_unknown))
  }
  why <- "where it depends on amounts that are dosed or reset, or is assigned again later"
  values <- lapply(states, function(state) refuse_kept(program, variable, why, refused_value))
  program$increments[states] <- Map(list, value = values, rows = list(variable$is_changed))
  list(values = values, is_unknown = 0)
}

#' A value that `$DES` assigns up to a fixed time and keeps from then on, as for `kept_over_rows()`
#' @inheritParams kept_over_rows
#' @noRd
kept_in_time <- function(program, variable) {
  refuse <- function() refuse_kept(program, variable, "in `$DES`, except up to a fixed time")
  timing <- list(variable$is_changed, variable$reads(c(variable$name, variable$others)))
  columns <- setdiff(variable$columns, "time")
  is_unknown <- is_disturbed(program, variable$states)
  is_by_clock <- identical(inputs_of(program$definitions, timing), "time")
  if (!is_by_clock || change_within_individuals(program, columns) || occurs(program, is_unknown)) {
    refuse()
  }
  times <- seq(min(program$data$TIME), max(program$data$TIME), length.out = 1000)
  timing <- evaluate_definitions(program$definitions, timing, list(time = times), length(times))
  assigned <- times[timing[[1]] != 0]
  value <- copied(program, variable$last, each_as(c(variable$name, variable$others), 0))
  at <- function(time) at_arbitrary_values(program, list(value), 1, list(time = time))[[1]]
  is_first_part <- length(assigned) > 2 && identical(assigned, times[seq_along(assigned)])
  # Time may choose the branch, but the value must be one of the amounts alone.
  if (
    !is_first_part || any(timing[[1]] & timing[[2]]) || !agree(at(assigned[2]), at(max(assigned)))
  ) {
    refuse()
  }
  name <- unversioned(variable$name)
  text <- fill_in(
    "{ticked(name)} is kept from the exact time at which `$DES` stops assigning it. NONMEM keeps ",
    "it from its solver's last step before then, so its results may differ."
  )
  add_note(program, program$places[[name]], text)
  copies <- lapply(variable$states, stopped_copy, program = program, variable$is_changed)
  values <- c(stats::setNames(copies, variable$states), time = max(assigned))
  list(value = copied(program, value, values), is_unknown = is_unknown)
}

#' Refuse a kept value, at once or if the model turns out to need it
#' @inheritParams kept_over_rows
#' @param why String.
#' @param defer NULL, or `refused_value`, to refuse only if the value is needed.
#' @noRd
refuse_kept <- function(program, variable, why, defer = NULL) {
  name <- unversioned(variable$name)
  text <- fill_in(
    "the model reads the value that {ticked(name)} kept from an earlier record. ",
    "That is not supported {why}."
  )
  place <- program$places[[name]]
  if (is.null(defer)) refuse_in(place, text) else defer(program, place, text)
}

#' An expression for the rows from which some compartments have been dosed, emptied or reset
#' @inheritParams define
#' @param states Character.
#' @noRd
is_disturbed <- function(program, states) {
  emptied <- folded("-", data_item(program, "CMT"))
  compartment <- folded("ifelse", program$is_dose, program$dose_compartment, emptied)
  is_changed <- lapply(match(states, program$states), \(k) folded("==", compartment, k + 0))
  is_reset <- folded("|", quote(EVID >= 3), folded(">", data_item(program, "SS"), 0))
  is_event <- joined_by("|", is_changed, folded("&", is_reset, program$is_later))
  call("|", is_event, has_happened(program, is_event))
}

#' A new compartment whose amount follows another's for as long as a condition holds
#' @inheritParams define
#' @param state String: the other compartment.
#' @param is_running Expression of the data or of time.
#' @noRd
stopped_copy <- function(program, state, is_running) {
  copy <- paste0(state, ".held", length(program$states))
  program$states <- c(program$states, copy)
  slope <- program$roots[[part_name("d/dt", state)]]
  slope$value <- folded("*", is_running, slope$value)
  program$roots[[part_name("d/dt", copy)]] <- slope
  program$roots[[part_name("initial", copy)]] <- program$roots[[part_name("initial", state)]]
  as.name(copy)
}
