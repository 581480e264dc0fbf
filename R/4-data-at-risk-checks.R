# Checks that the rows of hazards describe the time at risk that was meant.

#' Stop or warn where the time at risk is impossible or doubtful
#' @inheritParams record_endpoints
#' @inheritParams find_units
#' @param rows List as from `hazard_rows()`, with each row's `history`, the `origin` of its risk,
#'   and the `blank` record before it.
#' @noRd
check_time_at_risk <- function(problem, rows, task) {
  if (task == "refit") {
    return(invisible())
  }
  sheet <- problem$sheet
  pairs <- successive_rows(rows, rows$history)
  if (task == "predict") {
    return(mention_overlaps(sheet, pairs$this$row[overlaps(pairs)]))
  }
  refuse_overlaps(sheet, pairs$this$row[overlaps(pairs)])
  # A design's events will be replaced.
  if (task == "fit") {
    check_events(problem, rows, pairs)
  }
  mention_empty_intervals(sheet, rows, pairs)
  mention_blanks(problem, rows)
  if (is.null(declared_units(problem$model))) {
    mention_disorder(sheet, pairs)
  }
  mention_resets(problem, rows)
}

origin_advice <- " The risk begins at time 0, unless `entry` in `hazard()` gives another time."

#' Warn that some predictions start later than their `entry`
#' @inheritParams at_rows
#' @noRd
mention_overlaps <- function(sheet, rows) {
  if (length(rows)) {
    warn(
      "at_risk",
      "The time at risk overlaps that of the subject's previous row in {at_rows(sheet, rows)}, ",
      "and was counted from that row on. Give each individual an identifier of its own."
    )
  }
}

#' Stop at events outside the time at risk, and warn if a status seems to be carried forward
#' @inheritParams check_time_at_risk
#' @inheritParams begins_early
#' @noRd
check_events <- function(problem, rows, pairs) {
  sheet <- problem$sheet
  is_early <- rows$event & rows$time < rows$origin
  refuse <- function(is_wrong, ...) refuse_rows(sheet, rows$row[is_wrong], "response", ...)
  refuse(is_early & !is.na(rows$entry), "An event comes before its subject's `entry`")
  refuse(is_early, "An event has a negative time", origin_advice)
  this <- pairs$this
  before <- pairs$before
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
  for (k in unique(this$endpoint[!nzchar(then[this$endpoint])])) {
    steps <- (2 * before$event + this$event)[this$endpoint == k & this$time > before$time]
    # The steps from 0 to 1 and from 1 to 1 occur, but not that from 1 to 0.
    if (all(c(1, 3) %in% steps) && !2 %in% steps) {
      warn(
        "at_risk",
        "The response of `hazard()` never returns from 1 to 0, as if a status were carried ",
        "forward. Each 1 was counted as a new event, with time at risk before it. Drop the rows ",
        "after a subject's first event, or confirm that events repeat with `then = \"repeat\"`."
      )
    }
  }
}

#' Warn of rows that end before their risk begins
#' @inheritParams check_events
#' @inheritParams at_rows
#' @noRd
mention_empty_intervals <- function(sheet, rows, pairs) {
  # Visits before an entry are in order if a later row has that entry too.
  visits <- pairs$before$row[which(pairs$this$entry == pairs$before$entry)]
  is_empty <- rows$time < rows$origin & !rows$row %in% visits
  if (any(is_empty)) {
    warn(
      "at_risk",
      "The follow-up ends before the risk begins in {at_rows(sheet, sort(rows$row[is_empty]))}, ",
      "which adds no time at risk.",
      if (anyNA(rows$entry[is_empty])) origin_advice else " Check `entry`."
    )
  }
}

#' Say how rows without a response were read
#' @inheritParams check_time_at_risk
#' @noRd
mention_blanks <- function(problem, rows) {
  time <- problem$records$events$time[rows$blank]
  describe <- function(is_meant) {
    blanks <- sort(problem$records$row[unique(rows$blank[which(is_meant)])])
    paste0("A row of `hazard()` has no response in ", at_rows(problem$sheet, blanks), ".")
  }
  is_late <- time > rows$origin
  if (any(is_late, na.rm = TRUE)) {
    inform("entry", "{describe(is_late)} The subject was taken to be at risk only from there on.")
  }
  is_negative <- time < 0 & is.na(rows$entry)
  if (any(is_negative, na.rm = TRUE)) {
    warn("at_risk", "{describe(is_negative)} Its time is negative.{origin_advice}")
  }
}

#' Warn if a history's rows look like those of several individuals, or like gaps between events
#' @inheritParams mention_empty_intervals
#' @noRd
mention_disorder <- function(sheet, pairs) {
  this <- pairs$this
  before <- pairs$before
  goes_back <- this$time > before$time & this$row < before$row
  is_repeated <- this$time == before$time & !this$event & !before$event
  rows <- pmax(this$row, before$row)[begins_early(pairs) & (goes_back | is_repeated)]
  if (length(rows)) {
    warn(
      "at_risk",
      "The time of `hazard()` goes back or stands still within a subject, in ",
      "{at_rows(sheet, sort(unique(rows)))}. The rows were sorted into one history, each at risk ",
      "from the row before. If each is at risk from 0, write the response as ",
      "`Surv(time, status)`. Or name the individuals' column as `unit` in `hazard()`."
    )
  }
}

#' Say where a reset may not act on the time at risk as the user expects
#' @inheritParams check_time_at_risk
#' @noRd
mention_resets <- function(problem, rows) {
  records <- problem$records
  unit <- problem$risk$unit[records$row]
  is_first <- !duplicated(records$history)
  restarts <- which(is_first & duplicated(unit))
  lost <- restarts[
    !records$history[restarts - 1] %in% rows$history &
      unit[restarts] %in% unit[rows$record] &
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
