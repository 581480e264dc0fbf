# The intervals at risk, which the fit, simulations, designs and plots all read.
#
# A row of a hazard is at risk from its entry, or from the previous such row of its history if that
# is later. The records have their `history` (4-data-histories.R) and, by endpoint, their `entries`
# and any `event_after`. A problem's `risk` has each row's `unit`, the `columns` that tell units
# apart, the `totals`, and whether the time at risk `joins_groups`.

#' A problem with its time at risk, checked
#' @inheritParams record_endpoints
#' @inheritParams hazard_rows
#' @param units NULL, or the list from `find_units()`.
#' @param is_checked Flag.
#' @noRd
with_time_at_risk <- function(problem, items, outcome, units, is_checked) {
  if (is.null(units)) {
    return(problem)
  }
  records <- problem$records
  rows <- table_rows(units$rows, order(match(units$rows$row, records$row)))
  rows$record <- match(rows$row, records$row)
  rows$history <- records$history[rows$record]
  rows$origin <- ifelse(
    is.na(rows$entry),
    clock_origins(records, units$unit)[rows$history],
    rows$entry
  )
  is_blank <- !records$observed & items$EVID[records$row] == 0 & !has_surv_hazards(problem$model)
  entries <- vector("list", length(families(problem$model)))
  for (k in which(families(problem$model) == "hazard")) {
    blanks <- which(is_blank & outcome$endpoint[records$row] %in% k)
    entries[[k]] <- read_entries(problem, table_rows(rows, rows$endpoint == k), blanks, is_checked)
  }
  problem$records$entries <- entries
  problem$records$event_after <- read_event_windows(problem)
  intervals <- intervals_at_risk(problem)
  if (is_checked) {
    check_origins(problem, rows)
    check_succession(problem, rows)
    check_resets(problem, intervals, units$unit)
  }
  problem$risk <- c(
    units[c("unit", "columns")],
    list(
      totals = total_at_risk(problem$model, intervals),
      joins_groups = joins_groups(problem, intervals)
    )
  )
  problem
}

#' The intervals at risk, in the order of the records
#' @param problem List from `bind_data()` or `with_study()`.
#' @return List: each interval's `record`, `history`, `endpoint`, `start`, `stop` and `event`.
#' @noRd
intervals_at_risk <- function(problem) {
  records <- problem$records
  endpoint <- record_endpoints(problem)
  record <- which(records$observed & families(problem$model)[endpoint] == "hazard")
  history <- record_histories(problem)
  time <- records$events$time
  start <- time
  for (at in split(record, endpoint[record])) {
    previous <- ifelse(duplicated(history[at]), c(0, time[at])[seq_along(at)], -Inf)
    start[at] <- pmin(pmax(previous, records$entries[[endpoint[[at[[1]]]]]][at]), time[at])
  }
  intervals <- list(history = history, endpoint = endpoint, start = start, stop = time)
  c(list(record = record), table_rows(c(intervals, list(event = records$response == 1)), record))
}

#' Each record's history, numbered over all subjects
#' @inheritParams intervals_at_risk
#' @noRd
record_histories <- function(problem) cumsum(begins_history(problem$records))

#' When each history's risk begins if no entry is given: at zero, or at the reset that restarts it
#' @inheritParams starts_empty
#' @param unit Whole numbers, one per row of the sheet.
#' @noRd
clock_origins <- function(records, unit) {
  first <- which(!duplicated(records$history))
  duplicated(unit[records$row[first]]) * pmax(records$events$time[first], 0)
}

#' For each record, the time before which one hazard's next row is not at risk
#' @inheritParams with_time_at_risk
#' @param rows List: that hazard's rows, with their `record`, `history` and `origin`.
#' @param blanks Integer: its records without a response, each of which begins the risk anew.
#' @noRd
read_entries <- function(problem, rows, blanks, is_checked) {
  records <- problem$records
  time <- records$events$time
  blank <- c(NA, blanks)[findInterval(rows$record, blanks) + 1]
  blank[records$history[blank] != rows$history] <- NA
  late <- unique(blank[which(time[blank] > rows$origin)])
  if (is_checked && length(late)) {
    inform(
      "entry",
      "A row of `hazard()` has no response in {at_rows(problem$sheet, sort(records$row[late]))}. ",
      "The subject was taken to be at risk only from there on."
    )
  }
  spread_over_records(records, rows$record, pmax(rows$origin, time[blank], na.rm = TRUE))
}

#' Times of some records, given to those before them too. A history with none gets the latest time.
#' @inheritParams starts_empty
#' @param at Integer: records.
#' @param times Numbers, one for each.
#' @noRd
spread_over_records <- function(records, at, times) {
  time <- records$events$time
  times <- fill_from_next(replace(NA * time, at, times), records$history)
  replace(times, is.na(times), max(time))
}

#' By endpoint, for each record, the time after which the next row's event came; or NULL if every
#' event's time is exact
#' @inheritParams record_endpoints
#' @noRd
read_event_windows <- function(problem) {
  records <- problem$records
  after <- problem$sheet[["event_after"]][records$row]
  if (!is.null(after)) {
    Map(records$entries, seq_along(records$entries), f = function(entry, k) {
      at <- which(records$observed & record_endpoints(problem) == k)
      spread_over_records(records, at, pmin(pmax(after, entry), records$events$time)[at])
    })
  }
}

#' Stop at an event before its risk begins, and warn of rows that end before that
#' @inheritParams record_endpoints
#' @param rows List: the hazards' rows, with their `history` and `origin`.
#' @noRd
check_origins <- function(problem, rows) {
  sheet <- problem$sheet
  is_early <- rows$time < rows$origin
  is_given <- !is.na(rows$entry)
  advice <- " The risk begins at time 0, unless `entry` in `hazard()` gives another time."
  refuse <- function(is_wrong, ...) refuse_rows(sheet, rows$row[is_wrong], "response", ...)
  refuse(is_early & rows$event & is_given, "An event comes before its subject's `entry`")
  refuse(is_early & rows$event, "An event has a negative time", advice)
  # Visits before an entry are in order if a later row has that entry too.
  pairs <- successive_rows(rows, rows$history)
  is_early <- is_early &
    !rows$row %in% pairs$before$row[which(pairs$this$entry == pairs$before$entry)]
  for (late in split(which(is_early), is_given[is_early])) {
    warn(
      "at_risk",
      "The follow-up ends before the risk begins in {at_rows(sheet, sort(rows$row[late]))}, ",
      "which adds no time at risk.",
      if (is_given[[late[[1]]]]) " Check `entry`." else advice
    )
  }
}

#' Stop or warn if a history's rows do not follow each other as one individual's would
#' @inheritParams check_origins
#' @noRd
check_succession <- function(problem, rows) {
  sheet <- problem$sheet
  pairs <- successive_rows(rows, rows$history)
  this <- pairs$this
  before <- pairs$before
  refuse_overlaps(sheet, this$row[overlaps(pairs)])
  then <- event_outcomes(problem$model)
  left <- table_rows(rows, rows$event & then[rows$endpoint] == "leave")
  is_over <- before$event & then[before$endpoint] %in% c("leave", "stay")
  refuse_rows(
    sheet,
    c(
      this$row[is_over & (this$event | this$time > before$time)],
      rows$row[which(rows$time > left$time[match(rows$history, left$history)])]
    ),
    "at_risk",
    "By `then`, an earlier event has ended the subject's time at risk, but `hazard()` goes on",
    " Drop such rows. If they belong to other individuals, name their column as `unit`."
  )
  is_repeated <- this$time == before$time & !this$event & !before$event
  is_doubtful <- begins_early(pairs) &
    ((this$time > before$time & this$row < before$row) | is_repeated)
  if (any(is_doubtful) && is.null(unlist(lapply(responses(problem$model), `[[`, "unit")))) {
    warn(
      "at_risk",
      "The time of `hazard()` goes back or stands still within a subject, in ",
      "{at_rows(sheet, sort(pmax(this$row, before$row)[is_doubtful]))}. The rows were sorted into ",
      "one history, each at risk from the row before. If each is at risk from 0, write the ",
      "response as `Surv(time, status)`. Or name the individuals' column as `unit` in `hazard()`."
    )
  }
  is_open <- !nzchar(then[this$endpoint]) & this$time > before$time
  after_event <- this$event[is_open & before$event]
  if (length(after_event) && all(after_event) && any(is_open & this$event & !before$event)) {
    warn(
      "at_risk",
      "The response of `hazard()` never returns from 1 to 0, as if a status were carried forward. ",
      "Each 1 was counted as a new event, with time at risk before it. Drop the rows after a ",
      "subject's first event, or confirm that events repeat with `then = \"repeat\"`."
    )
  }
}

#' Say where a reset may not act on the time at risk as the user expects
#' @inheritParams record_endpoints
#' @inheritParams clock_origins
#' @param intervals List from `intervals_at_risk()`.
#' @noRd
check_resets <- function(problem, intervals, unit) {
  records <- problem$records
  is_first <- !duplicated(records$history)
  restarts <- which(is_first & duplicated(unit[records$row]))
  lost <- restarts[
    !records$history[restarts - 1] %in% intervals$history &
      unit[records$row[restarts]] %in% unit[records$row[intervals$record]] &
      records$events$time[restarts - 1] > 0
  ]
  if (length(lost)) {
    warn(
      "at_risk",
      "The clock restarts in {at_rows(problem$sheet, sort(records$row[lost]))}, and the period ",
      "before has no row of `hazard()`, so none of it counts as time at risk. End that period ",
      "with a row whose response is 0, or let `TIME` run on."
    )
  }
  within <- which(records$events$reset & !is_first)
  if (length(within) && !has_dosing(problem$model)) {
    inform(
      "at_risk",
      "The clock runs on at the reset in {at_rows(problem$sheet, sort(records$row[within]))}, and ",
      "so does the time at risk. To interrupt that, use `entry`, or a row without a response."
    )
  }
}

#' A data frame of each hazard's `endpoint`, `units`, `events` and `time` at risk
#' @inheritParams responses
#' @inheritParams check_resets
#' @noRd
total_at_risk <- function(model, intervals) {
  hazards <- unname(which(families(model) == "hazard"))
  total <- function(values, how) {
    vapply(hazards, function(k) as.double(how(values[intervals$endpoint == k])), 0)
  }
  list2DF(list(
    endpoint = names(families(model))[hazards] %||% response_name(model),
    units = total(intervals$history, function(history) length(unique(history))),
    events = total(intervals$event, sum),
    time = total(intervals$stop - intervals$start, sum)
  ))
}

#' The lines of a summary on the time at risk
#' @param totals NULL, or the data frame from `total_at_risk()`.
#' @noRd
describe_at_risk <- function(totals) {
  describe <- function(endpoint, units, events, time) {
    wrapped(
      fill_in("Time at risk of {endpoint}: {format(time, digits = 7, big.mark = ',')} in "),
      fill_in("{counted(units, 'unit')}, with {counted(events, 'event')}.")
    )
  }
  unlist(
    Map(describe, totals$endpoint, totals$units, totals$events, totals$time),
    use.names = FALSE
  )
}

#' Whether some interval at risk needs the records of two nested groups, which therefore cannot be
#' integrated apart
#' @inheritParams check_resets
#' @noRd
joins_groups <- function(problem, intervals) {
  columns <- nested_columns(problem$model)
  if (!length(columns)) {
    return(FALSE)
  }
  records <- problem$records
  group <- read_groups(columns[[length(columns)]], problem)$record
  begins <- which(c(FALSE, diff(group) != 0 & diff(records$history) == 0))
  # The earlier group's drug acts up to the reset that begins the later group.
  ends <- records$events$time[begins - !has_dosing(problem$model)]
  is_crossed <- function(own) {
    following <- table_rows(own, findInterval(begins - 1, own$record) + 1)
    any(following$history == records$history[begins] & following$start < ends, na.rm = TRUE)
  }
  any(vapply(unique(intervals$endpoint), FUN.VALUE = NA, function(k) {
    is_crossed(table_rows(intervals, intervals$endpoint == k)) && has_changing_inputs(problem, k)
  }))
}

#' Whether an endpoint reads anything but the time that changes within a history
#' @inheritParams record_endpoints
#' @param endpoint Integer.
#' @noRd
has_changing_inputs <- function(problem, endpoint) {
  model <- problem$model
  terms <- without_descriptions(model$statements$terms)
  operands <- responses(model)[[endpoint]]$operands
  is_read <- terms_needed(terms, operands)
  changing <- c(unlist(nested_blocks(model)), names(problem$covariates$varying))
  columns <- symbol_names(model)[symbols_read(model, operands, terms)]
  columns <- intersect(columns[toupper(columns) != "TIME"], names(problem$sheet$data))
  history <- problem$records$history
  varies <- function(values) {
    values <- values[problem$records$row]
    known <- !is.na(values)
    any(values[known] != values[known][match(history[known], history[known])])
  }
  any(terms$op[is_read] %in% c("state", "pk_conc")) ||
    any(inputs_used(model, is_read) %in% changing) ||
    any(vapply(problem$sheet$data[columns], varies, NA))
}

#' Terms in which the first output does not lead to every equation
#' @param terms List from `graph_terms()`.
#' @noRd
without_descriptions <- function(terms) {
  is_described <- terms$op == "described"
  terms$operands[is_described] <- lapply(terms$operands[is_described], `[`, 1)
  terms
}
