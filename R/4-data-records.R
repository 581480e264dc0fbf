# Queries on a problem's records: the rows of the data that are in use, in the core's order.

#' Whether each row of a problem's sheet is one of its observations
#' @param problem List from `bind_data()`.
#' @noRd
observed_rows <- function(problem) {
  tabulate(problem$records$row[problem$records$observed], length(problem$sheet$subject)) > 0
}

#' A problem's observed records, in the order of the data
#' @inheritParams predict_problem
#' @param wanted Integer: the endpoints.
#' @noRd
observed_records <- function(problem, wanted = seq_along(families(problem$model))) {
  observed <- which(problem$records$observed & record_endpoints(problem) %in% wanted)
  observed[order(problem$records$row[observed])]
}

#' Each record's endpoint as a position
#' @param problem List from `bind_data()`.
#' @noRd
record_endpoints <- function(problem) {
  problem$records[["endpoint"]] %||% rep(1L, length(problem$records$row))
}

#' Each record's error model, NA where it has none
#' @inheritParams record_endpoints
#' @noRd
record_errors <- function(problem) unname(endpoint_errors(problem$model))[record_endpoints(problem)]

#' Each record's period, which begins with its subject or a reset
#' @inheritParams record_endpoints
#' @noRd
record_periods <- function(problem) {
  cumsum((problem$records$events$reset %||% FALSE) | begins_history(problem$records))
}

#' Whether each record is the first of its subject, or of one of the subject's histories of events
#' @inheritParams starts_empty
#' @noRd
begins_history <- function(records) {
  !duplicated(records$subject) | c(FALSE, diff(records[["history"]] %||% records$subject) != 0)
}

#' Fill each missing value from the subject's next record that has one, or else from the previous
#' @param values Vector, one per record.
#' @param subject Integer, one per record, in order.
#' @noRd
fill_from_next <- function(values, subject) {
  has <- which(!is.na(values))
  before <- findInterval(seq_along(values) - 1, has)
  sources <- cbind(has[before + 1], c(NA, has)[before + 1])
  sources[which(subject[sources] != subject)] <- NA
  values[ifelse(is.na(sources[, 1]), sources[, 2], sources[, 1])]
}

#' Some of a problem's subjects as a problem; one chosen twice becomes two
#' @param problem List from `bind_data()`.
#' @param chosen Integer: subjects.
#' @noRd
take_subjects <- function(problem, chosen) {
  by_subject <- split(seq_along(problem$records$row), problem$records$subject)[chosen]
  problem <- with_records(problem, unlist(by_subject, use.names = FALSE))
  problem$records$subject <- rep(seq_along(by_subject), lengths(by_subject))
  problem$records$covariates <- lapply(problem$records$covariates, `[`, chosen)
  problem$units$ids <- problem$units$ids[chosen]
  problem
}

#' A problem made of some of its records. Only the parts that the core reads are updated.
#' @inheritParams take_subjects
#' @param taken Integer: the records to take, perhaps with repeats.
#' @noRd
with_records <- function(problem, taken) {
  take <- function(values) if (is.list(values)) lapply(values, take) else values[taken]
  by_record <- names(problem$records) != "covariates"
  problem$records[by_record] <- take(problem$records[by_record])
  problem
}

#' Whether each record gives a dose, or begins a constant infusion
#' @param problem List from `bind_data()`.
#' @noRd
gives_dose <- function(problem) {
  events <- problem$records$events
  is_given <- events$amount > 0 | (events$steady_state > 0 & events$rate != 0)
  is_given & events$action != dose_actions[["multiply"]]
}

#' For each record, the latest dose record of its period, or else the period's first dose record
#' @inheritParams gives_dose
#' @noRd
latest_doses <- function(problem) {
  period <- record_periods(problem)
  doses <- which(gives_dose(problem))
  latest <- c(NA, doses)[findInterval(seq_along(period), doses) + 1]
  ifelse((period[latest] == period) %in% TRUE, latest, doses[match(period, period[doses])])
}

#' Each record's time after the latest dose
#'
#' It is negative before a first dose, and runs from the first record where there is no dose.
#' @inheritParams gives_dose
#' @noRd
time_after_dose <- function(problem) {
  events <- problem$records$events
  period <- record_periods(problem)
  latest <- latest_doses(problem)
  last <- events$time[ifelse(is.na(latest), match(period, period), latest)]
  # A steady state cancels the doses still to come, as a reset does.
  run <- cumsum(!duplicated(period) | (gives_dose(problem) & events$steady_state == 1))
  ends <- cumsum(tabulate(run))
  for (dose in which(gives_dose(problem) & events$additional > 0)) {
    later <- dose:ends[[run[[dose]]]]
    elapsed <- (events$time[later] - events$time[[dose]]) / events$interval[[dose]]
    # A sample at the time of an additional dose is a trough.
    count <- pmin(pmax(ceiling(elapsed - 1e-9) - 1, 0), events$additional[[dose]])
    last[later] <- pmax(last[later], events$time[[dose]] + count * events$interval[[dose]])
  }
  # Floating-point error would otherwise separate samples that have the same nominal time.
  signif(events$time - last, 10)
}

#' Each subject's first observed record
#' @param problem List from `bind_data()`.
#' @noRd
first_observations <- function(problem) {
  seen <- which(problem$records$observed)
  seen[match(seq_along(problem$units$ids), problem$records$subject[seen])]
}

#' Whether each record discards what the compartments held: a first one, a reset or a steady state
#' @param records List: a problem's.
#' @noRd
starts_empty <- function(records) {
  records$events$reset | records$events$steady_state == 1 | begins_history(records)
}
