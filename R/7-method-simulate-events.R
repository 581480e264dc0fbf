# What a simulation of events takes from the data: what follows an event, which columns the events
# change, and how long subjects would have been followed without them.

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

#' The records that subjects would have had without their events
#'
#' A subject who left borrows the later observation times of a donor, a subject who was still in the
#' study. If the donor left too, another donor is drawn, until one has no event. The end of
#' follow-up is thus drawn from the Kaplan-Meier estimate of the censoring distribution.
#' @inheritParams with_event_rules
#' @param model A `latentfim_mixed_model` from `with_event_rules()`.
#' @param response Numbers, one per record.
#' @return List with an entry per new record: the `record` that is copied, its `time`, and
#'   `is_extra`.
#' @noRd
prolong_follow_up <- function(problem, model, response) {
  records <- problem$records
  all <- seq_along(records$row)
  endpoint <- record_endpoints(problem)
  then <- event_outcomes(model)[endpoint]
  is_ended <- response == 1 & then %in% c("leave", "stay")
  history <- record_histories(problem)
  seen <- split(all[records$observed], factor(history[records$observed], unique(history)))
  has_left <- seq_along(seen) %in% history[is_ended & then == "leave"]
  ends <- vapply(seen, function(at) max(records$events$time[at], -Inf), 0)
  origins <- follow_up_origins(problem, ends, has_left)
  elapsed <- records$events$time - origins[history]
  ends <- ends - origins
  by_end <- order(ends)
  # How many have gone by each history's end. Subtracting the origins may round equal ends apart.
  slack <- 1e-12 * max(abs(records$events$time))
  gone <- findInterval(ends + slack, ends[by_end])
  draws <- 0
  extra <- lapply(unique(history[is_ended]), function(ended) {
    later <- integer()
    donor <- ended
    while (has_left[[donor]] && gone[[donor]] < length(ends)) {
      end <- ends[[donor]]
      # Steps of the golden ratio spread the choices evenly, and need no random stream.
      draws <<- draws + 1
      share <- (draws * (1 + sqrt(5)) / 2) %% 1
      donor <- by_end[[gone[[donor]] + ceiling((length(ends) - gone[[donor]]) * share)]]
      later <- c(later, seen[[donor]][elapsed[seen[[donor]]] > end + slack])
    }
    latest <- rev(seen[[ended]])
    # Each hazard that an event ended gets a row at the new end of follow-up.
    open <- latest[
      !duplicated(endpoint[latest]) & then[latest] != "" & (is_ended[latest] | has_left[[ended]])
    ]
    later <- later[then[later] == "" & endpoint[later] %in% endpoint[latest]]
    time <- origins[[ended]] + c(elapsed[later], rep(ends[[donor]], length(open)))
    list(
      record = c(latest[match(endpoint[later], endpoint[latest])], open),
      time = pmax(time, records$events$time[[latest[[1]]]])
    )
  })
  record <- c(all, unlist(lapply(extra, `[[`, "record")))
  time <- c(records$events$time, unlist(lapply(extra, `[[`, "time")))
  sorted <- order(history[record], time)
  list(record = record[sorted], time = time[sorted], is_extra = sorted > length(all))
}

#' For each history, the time from which its follow-up is counted
#'
#' That is its entry, unless those who did not leave show that follow-up ends at a common time
#' rather than after a common length.
#' @inheritParams with_event_rules
#' @param ends,has_left Vectors, one per history: its last time, and whether an event ended it.
#' @noRd
follow_up_origins <- function(problem, ends, has_left) {
  intervals <- intervals_at_risk(problem)
  entries <- intervals$start[match(seq_along(ends), intervals$history)]
  has_stayed <- !has_left & !is.na(entries)
  spread <- function(values) stats::var(values[has_stayed])
  is_common_time <- sum(has_stayed) > 1 && spread(ends) < spread(ends - entries)
  replace(entries, is.na(entries) | is_common_time, 0)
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
