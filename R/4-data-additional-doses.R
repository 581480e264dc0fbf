# Additional doses as records of their own, for a language whose `ADDL` stands for further rows.
#
# The core's series of doses end at a reset, and see the covariates of the next record. Where that
# would differ, records are added. While a problem is bound, an added record has the `row` before
# it, for its covariates, and a `dose_row`. Afterwards its `row` is its dose's.

#' A problem with the records that its language adds to the data
#' @param problem List from `bind_data()`, before its covariates are laid out.
#' @noRd
with_added_records <- function(problem) {
  if (problem$model$data_rules$additional_doses != "rows" || !has_dosing(problem$model)) {
    return(problem)
  }
  records <- problem$records
  events <- records$events
  is_change <- covariate_changes(problem)
  varies <- records$subject %in% records$subject[is_change]
  is_pending <- outlasts_period(records, events$additional * events$interval)
  series <- which(events$additional > 0 & (varies | is_pending))
  # `linCmt()` takes its covariates from the end of a step, and the end of an infusion is one.
  is_closed <- length(problem$model$data_rules$backward_states) > 0
  infusions <- which(varies & is_closed & recorded_durations(problem) > 0)
  if (!length(c(series, infusions))) {
    return(problem)
  }
  doses <- repeated_events(records, series, from = 1)
  ends <- repeated_events(records, infusions, from = 0, delay = recorded_durations(problem))
  added <- rbind(first_and_last(doses), first_and_last(ends[is_change[ends$after + 1], ]))
  problem$records$events$additional[series] <- 0
  # Series that outlast a reset are flagged for a warning: if any subject's time goes back, rxode2
  # moves their remaining doses, and we do not.
  problem$records$is_shifted <- is_pending & any(restarts_clock(records))
  insert_records(problem, added)
}

#' Dosing records whose additional doses come just before any record at their time
#'
#' Each is earlier by at least ten times the share of its time that the core takes for rounding.
#' @param events List: a problem's.
#' @noRd
with_earlier_doses <- function(events) {
  lead <- 1e-11 * (abs(events$time) + events$interval) * (events$additional > 0)
  replace(events, "interval", list(events$interval - lead))
}

#' Whether each record has other covariates than its subject's previous record
#' @param problem List from `bind_data()`.
#' @noRd
covariate_changes <- function(problem) {
  model <- problem$model
  names <- c(symbol_names(model), nested_columns(model), unlist(lapply(model$covariates, all.vars)))
  names <- setdiff(intersect(names, names(problem$sheet$data)), response_variables(model))
  names <- names[!toupper(names) %in% c(dose_items, "TIME")]
  columns <- if (length(names)) quietly(with_filled_covariates(problem))$data[names]
  steps <- lapply(columns, function(values) {
    diff(match(values, values)[problem$records$row]) != 0
  })
  c(FALSE, Reduce(`|`, steps, FALSE) & diff(problem$records$subject) == 0)
}

#' Whether each record is earlier than its subject's previous record
#' @param records List: a problem's.
#' @noRd
restarts_clock <- function(records) {
  c(FALSE, diff(records$events$time) < 0 & diff(records$subject) == 0)
}

#' Each record's run, in which the clock does not go back
#' @inheritParams restarts_clock
#' @noRd
clock_runs <- function(records) cumsum(!duplicated(records$subject) | restarts_clock(records))

#' For each record, the next of its subject's records that is of some kind; NA if there is none
#' @inheritParams clock_runs
#' @param is_kind Logical, one per record.
#' @noRd
next_record <- function(records, is_kind) {
  following <- which(is_kind)[cumsum(is_kind) + 1]
  ifelse(records$subject[following] == records$subject, following, NA)
}

#' Whether something that each record begins reaches the next reset or steady state
#' @inheritParams clock_runs
#' @param span Numbers, one per record: how long it lasts.
#' @noRd
outlasts_period <- function(records, span) {
  time <- records$events$time
  following <- next_record(records, starts_empty(records))
  (span > 0 & time + span >= pmax(time[following], time[following - 1])) %in% TRUE
}

#' How long each record's infusion lasts; zero if it gives none, or the model has a say
#' @inheritParams covariate_changes
#' @noRd
recorded_durations <- function(problem) {
  events <- problem$records$events
  terms <- problem$model$statements$terms
  has <- function(part) events$compartment %in% terms$value[terms$op == part]
  by_rate <- ifelse(events$rate > 0 & !has("f"), events$amount / events$rate, 0)
  pmax(events$duration, by_rate) * !has("alag")
}

#' The doses of some records, or the ends of their infusions, placed among the records
#' @inheritParams clock_runs
#' @param sources Integer: the records.
#' @param from Number of the first dose to list, where the record's own is 0.
#' @param delay NULL for doses, or numbers: how long each record's infusion lasts.
#' @return Data frame: the `source`, the `time`, the record that it comes `after`, and whether it
#'   `is_dose`. It omits what comes after the last record of a run.
#' @noRd
repeated_events <- function(records, sources, from, delay = NULL) {
  events <- records$events
  counts <- events$additional[sources] + 1 - from
  source <- rep(sources, counts)
  time <- events$time[source] + (sequence(counts) - 1 + from) * events$interval[source]
  time <- time + (delay[source] %||% 0)
  run <- clock_runs(records)
  # As in the core, a dose at a record's time, to within rounding, comes after the record.
  merged <- order(c(run, run[source]), c(events$time, time + 1e-12 * abs(time)))
  after <- cummax(merged * (merged <= length(run)))[order(merged)][-seq_along(run)]
  is_dose <- rep(is.null(delay), length(time))
  found <- data.frame(source, time = pmax(time, events$time[after]), after, is_dose)
  found[which(run[after + 1] == run[after]), ]
}

#' Of one source's events between two records, the last, and the first with the rest as `additional`
#' @param events Data frame from `repeated_events()`.
#' @noRd
first_and_last <- function(events) {
  is_first <- c(TRUE, diff(events$source) != 0 | diff(events$after) != 0)[seq_len(nrow(events))]
  is_last <- c(is_first[-1], TRUE)[seq_along(is_first)]
  group <- cumsum(is_first)
  events$additional <- (tabulate(group)[group] - 2) * (events$is_dose & !is_last)
  events[is_last | (is_first & events$is_dose), ]
}

#' A problem with some records added
#' @inheritParams covariate_changes
#' @param added Data frame from `first_and_last()`.
#' @noRd
insert_records <- function(problem, added) {
  records <- problem$records
  old <- seq_along(records$row)
  sorted <- order(c(old, added$after), c(records$events$time, added$time))
  new <- table_rows(records$events, added$source)
  for (name in c("amount", "rate", "duration")) {
    new[[name]] <- new[[name]] * added$is_dose
  }
  new[c("time", "additional")] <- added[c("time", "additional")]
  new$steady_state[] <- 0
  new$reset[] <- FALSE
  problem <- with_records(problem, c(old, added$after)[sorted])
  problem$records$events <- table_rows(Map(c, records$events, new), sorted)
  problem$records$dose_row <- c(NA * old, records$row[added$source])[sorted]
  problem$records$observed[is_added(problem$records)] <- FALSE
  problem$records$censoring[is_added(problem$records)] <- 0
  problem
}

#' Whether each record was added, and so is no row of the data
#' @inheritParams clock_runs
#' @noRd
is_added <- function(records) !is.na(records[["dose_row"]] %||% (NA * records$row))

#' Columns in which added records have their doses' items, and any covariates carried backward
#' @param columns Named list, with a number per record.
#' @inheritParams covariate_changes
#' @noRd
columns_of_added <- function(columns, problem) {
  records <- problem$records
  if (is.null(records[["dose_row"]])) {
    return(columns)
  }
  added <- which(is_added(records))
  given <- which(!is_added(records))
  names <- toupper(names(columns))
  for (k in which(names %in% dose_items)) {
    columns[[k]][added] <- columns[[k]][match(records$dose_row[added], records$row)]
  }
  for (k in which(names %in% toupper(problem$model$data_rules$backward_columns))) {
    columns[[k]][added] <- columns[[k]][given[findInterval(added, given) + 1]]
  }
  columns
}

#' A bound problem in which each added record has its dose's row
#' @inheritParams covariate_changes
#' @noRd
with_dose_rows <- function(problem) {
  if (!is.null(problem$records[["dose_row"]])) {
    added <- is_added(problem$records)
    problem$records$row[added] <- problem$records$dose_row[added]
  }
  problem
}
