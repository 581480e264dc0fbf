# Values that NONMEM's variables keep from one record to the next.
#
# One that depends on the data alone becomes a computed column. One that depends on parameters needs
# more, since the core sees one row at a time. It is supported if it is *held*: each record either
# assigns the variable afresh or leaves it alone.

#' Define the value that each variable keeps from the previous record, if the code reads one
#' @inheritParams define
#' @noRd
define_kept_values <- function(program) {
  reads <- unlist(lapply(c(program$definitions, program$current), all.vars))
  for (kept in setdiff(grep("[.]before$", reads, value = TRUE), names(program$definitions))) {
    name <- sub("[.]before$", "", kept)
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
  is_unset <- each_as(kept, 1)
  values <- each_as(kept, 0)
  is_used <- function(flags) occurs(program, rows_depending(program, roots, flags))
  for (name in if (is_used(is_unset)) Filter(function(name) is_used(is_unset[name]), kept)) {
    held <- held_value(program, name, kept, function(rows) is_used(each_as(name, rows)))
    values[[name]] <- held$value
    is_unset[[name]] <- held$is_unset
  }
  place <- program$places[[sub("[.]before$", "", kept[[1]])]]
  add_check(
    program,
    rows_depending(program, roots, is_unset),
    place,
    "reads a variable that it does not assign"
  )
  program$definitions[kept] <- values
}

#' A held value, computed afresh from the data and the amounts of the row that assigned it
#' @inheritParams define
#' @param kept Character: all kept values that depend on parameters.
#' @param is_used Function: whether the model reads the value in rows that an expression gives.
#' @return List of expressions: the `value`, and the rows in which it `is_unset`.
#' @noRd
held_value <- function(program, name, kept, is_used) {
  last <- program$definitions[[name]][[2]]
  definitions <- within_row(program, list(last))
  changing <- dependents(definitions, kept)
  modelled <- modelled_names(program, beside = "time")
  is_held <- function(expr) {
    expr <- resolved(expr, definitions)
    if (callee(expr) == "ifelse" && !any(all.vars(expr[[2]]) %in% modelled)) {
      return(is_held(expr[[3]]) && is_held(expr[[4]]))
    }
    identical(expr, as.name(name)) || !any(all.vars(expr) %in% changing)
  }
  inputs <- setdiff(dependencies(definitions, list(last)), names(definitions))
  variable <- sub("[.]before$", "", name)
  place <- program$places[[variable]]
  reason <- function(why) {
    fill_in(
      "the model reads the value that {ticked(variable)} kept from an earlier record. That is not supported {why}."
    )
  }
  if (!is_held(last)) {
    refuse_in(place, reason("where it depends on parameters, and records build on it"))
  }
  is_stale <- rows_depending(
    program,
    list(list(value = last, rows = 1)),
    each_as(name, 1),
    modelled
  )
  is_fresh <- define(program, "fresh", folded("!", is_stale))
  states <- intersect(inputs, program$states)
  if ("time" %in% inputs) {
    value <- held_in_time(program, copied(program, last, each_as(name, 0)), is_fresh, states)
    return(list(
      value = value %||% refuse_in(place, reason("in `$DES`, except up to a fixed time")),
      is_unset = is_disturbed(program, states)
    ))
  }
  individual <- program$inputs$NIREC
  is_unset <- call("!=", carried(program, individual, is_fresh), individual)
  if (is_used(is_unset)) {
    refuse_in(place, reason("before the individual's own records have assigned it"))
  }
  columns <- lapply(stats::setNames(nm = setdiff(inputs, modelled)), as.name)
  values <- c(lapply(columns, carried, program = program, when = is_fresh), each_as(name, 0))
  # A copy of a compartment can stop at the last row that assigns the value, but cannot catch up.
  is_pending <- define(program, "pending", call(">", call("remaining", is_fresh, individual), 0))
  is_wrong <- if (length(states)) folded("|", is_pending, is_disturbed(program, states)) else 0
  if (is_used(is_wrong)) {
    why <- "where it depends on amounts that are dosed or reset, or is assigned again later"
    values[states] <- lapply(states, function(state) refused_value(program, place, reason(why)))
    program$increments[states] <- lapply(values[states], \(value) {
      list(value = value, rows = is_fresh)
    })
  } else {
    values[states] <- lapply(states, stopped_copy, program = program, is_running = is_pending)
    is_unset <- folded("|", is_unset, is_wrong)
  }
  list(value = copied(program, last, values), is_unset = is_unset)
}

#' A value that `$DES` assigns up to some time, and keeps from then on; NULL for any other
#' @inheritParams define
#' @param is_fresh Expression: when the value is assigned.
#' @inheritParams is_disturbed
#' @noRd
held_in_time <- function(program, expr, is_fresh, states) {
  inputs <- setdiff(dependencies(program$definitions, list(expr)), names(program$definitions))
  times <- seq(min(program$data$TIME), max(program$data$TIME), length.out = 1000)
  is_clock <- identical(
    setdiff(dependencies(program$definitions, list(is_fresh)), names(program$definitions)),
    "time"
  )
  if (
    !is_clock ||
      !all(vapply(
        program$data[intersect(inputs, names(program$data))],
        is_constant_in,
        NA,
        program$data$ID
      ))
  ) {
    return(NULL)
  }
  fresh <- times[
    evaluate_definitions(program$definitions, list(is_fresh), list(time = times), 1000)[[1]] != 0
  ]
  at <- function(time) at_arbitrary_values(program, list(expr), 1, list(time = time))[[1]]
  if (
    length(fresh) > 2 &&
      identical(fresh, times[seq_along(fresh)]) &&
      agree(at(fresh[[2]]), at(max(fresh))) &&
      !occurs(program, is_disturbed(program, states))
  ) {
    copies <- lapply(
      stats::setNames(nm = states),
      stopped_copy,
      program = program,
      is_running = is_fresh
    )
    copied(program, expr, c(copies, time = max(fresh)))
  }
}

#' Whether values are the same within each run of a label
#' @param values,labels Numbers.
#' @noRd
is_constant_in <- function(values, labels) all(diff(values) == 0 | diff(labels) != 0)

#' An expression for the rows of individuals in whom some compartments are dosed, emptied or reset
#' @inheritParams define
#' @param states Character.
#' @noRd
is_disturbed <- function(program, states) {
  codes <- folded(
    "ifelse",
    program$is_dose,
    program$dose_compartment,
    folded("-", program$inputs[["CMT"]] %||% 0)
  )
  is_changed <- lapply(match(states, program$states), function(k) folded("==", codes, k + 0))
  is_reset <- folded(
    "&",
    folded("|", quote(EVID >= 3), folded(">", program$inputs[["SS"]] %||% 0, 0)),
    call("==", program$inputs$NEWIND, 2)
  )
  is_event <- joined_by("|", is_changed, is_reset)
  individual <- program$inputs$NIREC
  call("|", is_event, call("==", carried(program, individual, is_event), individual))
}

#' A new compartment whose amount follows another's for as long as a condition holds
#' @inheritParams define
#' @param state String: the other compartment.
#' @param is_running Expression of the data.
#' @noRd
stopped_copy <- function(program, state, is_running) {
  copy <- paste0(state, ".held", length(program$states))
  program$states <- c(program$states, copy)
  slope <- program$roots[[part_name("d/dt", state)]]
  program$roots[[part_name("d/dt", copy)]] <- replace(
    slope,
    "value",
    list(folded("*", is_running, slope$value))
  )
  program$roots[[part_name("initial", copy)]] <- program$roots[[part_name("initial", state)]]
  as.name(copy)
}
