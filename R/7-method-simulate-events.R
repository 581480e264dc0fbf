# What follows a simulated event, and which columns it changes. The data show both.

# The column in which a design has each row's unit at risk.
unit_column <- ".unit"

#' A model with each hazard's `then` and `event_columns`: the user's, or else as the data show them
#' @param problem List from `bind_data()`.
#' @param model A `latentfim_mixed_model`.
#' @noRd
with_event_rules <- function(problem, model) {
  intervals <- intervals_at_risk(problem)
  intervals$event <- given_responses(problem)[intervals$record] == 1
  for (k in which(families(model) == "hazard")) {
    part <- model$observations$endpoints[[k]]
    part$then <- part[["then"]] %||%
      (if (is.null(part[["previous"]])) shown_outcome(problem, intervals, k) else "repeat")
    if (part$then != "leave") {
      part$event_columns <- find_event_columns(problem, intervals, k)
    }
    if (part$then != "repeat") {
      mention_spells(problem, table_rows(intervals, intervals$endpoint == k))
    }
    model$observations$endpoints[[k]] <- part
  }
  model
}

#' What follows one hazard's events in the data: "repeat", "stay" or "leave"
#' @inheritParams with_event_rules
#' @param intervals List from `intervals_at_risk()`.
#' @param endpoint Integer.
#' @noRd
shown_outcome <- function(problem, intervals, endpoint) {
  history <- record_histories(problem)
  time <- problem$records$events$time
  own <- table_rows(intervals, intervals$endpoint == endpoint)
  events <- own$record[own$event]
  is_followed <- function(records) {
    last <- rev(records)[match(history[events], rev(history[records]))]
    any(time[last] > time[events])
  }
  if (is_followed(own$record) || anyDuplicated(history[events])) {
    "repeat"
  } else if (is_followed(which(problem$records$observed))) {
    "stay"
  } else {
    "leave"
  }
}

#' Warn if a final event may be meant to end a unit's later spells too, which a simulation keeps
#' @inheritParams shown_outcome
#' @noRd
mention_spells <- function(problem, intervals) {
  unit <- problem$risk$unit[problem$records$row]
  history <- record_histories(problem)
  is_followed <- history < rev(history)[match(unit, rev(unit))]
  if (any(is_followed[intervals$record]) && !any(is_followed[intervals$record[intervals$event]])) {
    warn(
      "at_risk",
      "The clock restarts within subjects, and a simulated event ends only its own period. ",
      "If it should end the later periods too, as a death does, let `TIME` run on."
    )
  }
}

#' For each row, the number of earlier events in its history, and the time of the last one or NA
#' @param history,time,is_event Vectors, one per row, in order.
#' @noRd
earlier_events <- function(history, time, is_event) {
  before <- cumsum(is_event) - is_event
  count <- before - before[match(history, history)]
  list(count = count, last = replace(c(NA, time[is_event])[before + 1], count == 0, NA))
}

#' The columns that a simulation updates at each of one hazard's events. Warns of any others that
#' seem to depend on those events.
#' @inheritParams shown_outcome
#' @return List of names: the columns with the `times` of the last events, and with their `counts`.
#' @noRd
find_event_columns <- function(problem, intervals, endpoint) {
  model <- problem$model
  names <- varying_inputs(model, problem$sheet$data)
  kinds <- vapply(problem$sheet$data[names], FUN.VALUE = "", function(values) {
    event_column_kind(values[problem$records$row[intervals$record]], intervals, endpoint)
  })
  can_update <- names %in% hazards_own_columns(model)
  for (previous in responses(model)[[endpoint]][["previous"]]) {
    if (!previous %in% hazards_own_columns(model)) {
      abort(
        "event_history",
        "A simulation can update the `previous` column {ticked(previous)} only if hazards read it ",
        "as a number, and no other endpoint, equation or covariate formula does."
      )
    }
    kinds[names == previous] <- "time"
  }
  is_stale <- kinds == "other" | (kinds != "" & !can_update)
  if (any(is_stale)) {
    warn(
      "event_history",
      "{ticked(names[is_stale])} seems to depend on the earlier events, but the simulation keeps ",
      "the data's values. It can update a column with the last event's time, or the number of ",
      "earlier events, if only the formula of a hazard reads it."
    )
  }
  if (!any(intervals$event) && all(kinds == "")) {
    mention_unnamed_previous(problem, names)
  }
  list(times = names[kinds == "time" & can_update], counts = names[kinds == "count" & can_update])
}

#' How a column depends on one hazard's earlier events: as the last one's "time", as their "count",
#' in some "other" way, or not at all, ""
#' @param values Vector, one for each of `intervals`.
#' @inheritParams shown_outcome
#' @noRd
event_column_kind <- function(values, intervals, endpoint) {
  is_event <- intervals$event & intervals$endpoint == endpoint
  earlier <- earlier_events(intervals$history, intervals$stop, is_event)
  # A row at the very time of an event may count it or not.
  is_used <- !is.na(values) & !(earlier$last == intervals$stop) %in% TRUE
  rows <- c(earlier, intervals[c("history", "stop")], list(value = as.vector(values)))
  rows <- table_rows(rows, is_used)
  first <- rows$value[match(rows$history, rows$history)]
  if (!any(rows$count > 0) || all(rows$value == first)) {
    return("")
  }
  agree <- function(a, b) if (is.numeric(a)) all(abs(a - b) <= 1e-8 * max(abs(a))) else all(a == b)
  stretch <- cumsum(!duplicated(rows$history) | c(FALSE, diff(rows$count) != 0))
  is_stepwise <- function(values) agree(values, values[match(stretch, stretch)])
  is_number <- is.numeric(rows$value)
  if (is_number && agree(rows$value, ifelse(rows$count > 0, rows$last, first))) {
    "time"
  } else if (is_number && agree(rows$value, first + rows$count)) {
    "count"
  } else if (is_stepwise(rows$value) || (is_number && is_stepwise(rows$stop - rows$value))) {
    "other"
  } else {
    ""
  }
}

#' The names that a model's hazards read as plain numbers, and that nothing else in it reads
#' @inheritParams with_event_rules
#' @noRd
hazards_own_columns <- function(model) {
  others <- lapply(responses(model)[families(model) != "hazard"], `[[`, "operands")
  is_shared <- symbols_read(model, unlist(c(others, dosing_roots(model$statements$terms))))
  is_viewed <- lengths(lapply(model$statements$symbols, compact)) > 1
  names <- symbol_names(model)
  covariates <- unlist(lapply(model$covariates, all.vars))
  setdiff(names, c(names[is_shared | is_viewed], covariates, nested_columns(model)))
}

#' Warn if a design without events has a column of zeros that is subtracted from the time, as the
#' last event's time would be
#' @inheritParams with_event_rules
#' @param names Character: the columns that the model reads.
#' @noRd
mention_unnamed_previous <- function(problem, names) {
  terms <- problem$model$statements$terms
  symbol <- rep("", length(terms$op))
  symbol[terms$op == "symbol"] <- symbol_names(problem$model)[terms$value[terms$op == "symbol"]]
  for (operands in terms$operands[terms$op == "-" & lengths(terms$operands) == 2]) {
    name <- symbol[[operands[[2]]]]
    is_clock <- toupper(symbol[[operands[[1]]]]) %in% c("TIME", "T")
    if (is_clock && name %in% names && all(problem$sheet$data[[name]] %in% c(0, NA))) {
      return(warn(
        "event_history",
        "{ticked(name)} stays zero in the simulation. If it holds the time of the last event, ",
        "name it as `previous` in `hazard()`."
      ))
    }
  }
}

#' A model that reads a design's events, entries and units from the columns made for them
#' @inheritParams with_event_rules
#' @noRd
with_plain_hazards <- function(model) {
  for (k in which(families(model) == "hazard")) {
    model$observations$endpoints[[k]]$entry <- entry_of(model, k)
    model$observations$endpoints[[k]]$unit <- unit_column
  }
  if (has_surv_hazards(model)) {
    model$observations$response <- as.name(surv_columns[["event"]])
    model$observations$surv <- NULL
  }
  model
}

#' Simulated data whose columns follow from the simulated events
#' @param data Data frame: the studies' rows, with their times and the column `sim`.
#' @param design List from `as_design()`.
#' @param study List: the studies, joined.
#' @noRd
with_study_histories <- function(data, design, study) {
  model <- design$model
  history <- split_units(data$sim, record_histories(design)[study$source])
  time <- ifelse(is.na(study$time), design$records$events$time[study$source], study$time)
  for (k in which(families(model) == "hazard")) {
    columns <- responses(model)[[k]][["event_columns"]]
    earlier <- earlier_events(history, time, study$endpoint %in% k & study$response %in% 1)
    for (name in unlist(columns)) {
      first <- fill_from_next(as.double(data[[name]]), history)[match(history, history)]
      is_count <- name %in% columns$counts
      data[[name]] <- if (is_count) {
        first + earlier$count
      } else {
        ifelse(earlier$count > 0, earlier$last, first)
      }
    }
  }
  if (has_surv_hazards(model)) {
    rows <- list(history = history, stop = time, response = study$response)
    rows$endpoint <- record_endpoints(design)[design_records(design, study)]
    data <- as_surv_rows(data, model, rows)
  }
  data[!names(data) %in% c(unit_column, surv_columns)]
}

#' Simulated data as rows of `Surv()`, joined wherever nothing happens between them
#' @inheritParams with_study_histories
#' @inheritParams with_event_rules
#' @param rows List by row of `data`: its `history`, `endpoint`, `stop` and `response`.
#' @noRd
as_surv_rows <- function(data, model, rows) {
  surv <- surv_call(model)
  rows$start <- data[[surv_columns[["entry"]]]] %||% rep(-Inf, nrow(data))
  rows$row <- seq_len(nrow(data))
  at <- which(!is.nan(rows$response))
  pairs <- successive_rows(table_rows(rows, at), rows$history[at], by = at)
  this <- pairs$this$row
  before <- pairs$before$row
  is_joined <- rows$response[before] == 0 & rows$start[this] <= rows$stop[before]
  for (values in if (surv$type == "counting") data[varying_inputs(model, data)]) {
    is_joined <- is_joined & (values[this] == values[before]) %in% TRUE
  }
  rows$start[this] <- pmax(rows$start[this], rows$stop[before])
  for (k in which(is_joined)) {
    rows$start[[this[[k]]]] <- rows$start[[before[[k]]]]
  }
  if (find_item(data, "TIME") != code_text(surv_clock(surv))) {
    data[[find_item(data, "TIME")]] <- NULL
  }
  times <- list(start = rows$start, time = rows$stop, is_event = rows$response == 1)
  with_surv_values(data, surv, times)[!rows$row %in% before[is_joined], , drop = FALSE]
}
