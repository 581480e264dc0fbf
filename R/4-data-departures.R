# Warnings on dosing records that the program of a model's language would read otherwise.
# ?`latentfim-nlmixr2` lists these differences.

#' Warn where latentfim's predictions may not be those of the model's own program
#' @param problem List from `bind_data()`, whose added records still have the rows before them.
#' @noRd
mention_departures <- function(problem) {
  rules <- problem$model$data_rules
  if (rules$ties != "dose first" || !has_dosing(problem$model)) {
    return(invisible())
  }
  is_change <- covariate_changes(problem)
  events <- problem$records$events
  departures <- list(
    trough_departure(problem),
    tie_departure(problem, is_change),
    if (any(is_change)) covariate_departure(problem, is_change),
    if (any(events$reset, events$steady_state > 0, turns_off(events))) reset_departure(problem),
    steady_state_departure(problem, is_change),
    start_departure(problem),
    history_departure(problem)
  )
  row <- with_dose_rows(problem)$records$row
  for (found in departures) {
    rows <- unique(row[found$records])
    if (length(rows)) {
      text <- fill_in(
        "{found$ours}, in {at_rows(problem$sheet, sort(rows))}. {rules$program} {found$theirs}. ",
        "See ?`latentfim-nlmixr2`."
      )
      condition <- new_condition("warning", found$cause, text, fields = list(rows = sort(rows)))
      # Handlers written for the message of release 0.2.0 still see it.
      released <- if (found$cause == "troughs") "latentfim_message_troughs"
      warning(`class<-`(condition, append(class(condition), released, 1)))
    }
  }
}

#' A difference from the model's own program
#' @param cause String: the warning's subclass.
#' @param records Integer, or logical over the records: where it shows.
#' @param ours,theirs Strings: what latentfim does, and what the program would.
#' @noRd
departure <- function(cause, records, ours, theirs) mget(names(formals()))

#' Samples that are listed before a dose at their time which changes their prediction at once
#' @inheritParams mention_departures
#' @noRd
trough_departure <- function(problem) {
  model <- problem$model
  events <- problem$records$events
  terms <- model$statements$terms
  terms$operands[terms$op %in% c("pk_conc", names(part_defaults))] <- list(integer())
  is_read <- terms_needed(terms, model$statements$outputs)
  seen <- c(
    terms$value[is_read & terms$op == "state"],
    which(compartment_names(model) == "central")["pk_conc" %in% terms$op]
  )
  has_history <- any(is_read & terms$op %in% history_terms)
  is_bolus <- events$rate == 0 & events$duration == 0 & events$compartment %in% seen
  is_lagged <- events$compartment %in% terms$value[terms$op == "alag"]
  sources <- which(events$amount > 0 & !is_lagged & (is_bolus | has_history))
  doses <- rep(sources, events$additional[sources] + 1)
  turns <- sequence(events$additional[sources] + 1) - 1
  period <- record_periods(problem)
  moment <- function(at, shift = 0) {
    complex(real = period[at], imaginary = signif(events$time[at] + shift, 12))
  }
  samples <- which(problem$records$observed)
  # Of several doses at one time, the last to act matters.
  latest <- rev(order(turns > 0, doses))
  same <- latest[match(moment(samples), moment(doses, turns * events$interval[doses])[latest])]
  departure(
    "troughs",
    samples[which(doses[same] > samples | turns[same] > 0)],
    "A sample was taken to come before the dose at its time",
    "would put it after"
  )
}

#' Records that do more than add to an amount, and that rxode2 would sort otherwise among their ties
#' @inheritParams mention_departures
#' @param is_change Logical, one per record: its covariates are new.
#' @noRd
tie_departure <- function(problem, is_change) {
  records <- problem$records
  events <- records$events
  is_tied <- c(FALSE, diff(events$time) == 0 & diff(records$subject) == 0)
  before <- function(values) c(FALSE, values)[seq_along(values)]
  # Resets come first and samples last. The order of the rest depends on rxode2's internal codes.
  is_plain_reset <- events$reset & !gives_dose(problem)
  is_moved <- is_tied & (events$reset | (!records$observed & !before(is_plain_reset)))
  is_decisive <- events$reset |
    events$steady_state > 0 |
    events$action > 0 |
    is_change & is_tied |
    before(is_change) & is_added(records)
  is_off_sample <- turns_off(events) & records$observed
  departure(
    "ties",
    is_moved & (is_decisive | before(is_decisive & !records$observed)) | is_off_sample,
    "Rows with the same time act in the order of the data",
    "would sort them, with resets first and samples last"
  )
}

#' Doses around which rxode2 would change the covariates at another time
#' @inheritParams tie_departure
#' @noRd
covariate_departure <- function(problem, is_change) {
  records <- problem$records
  events <- records$events
  closed <- problem$model$data_rules$backward_states
  varies <- records$subject %in% records$subject[is_change & !events$reset]
  is_sensitive <- events$steady_state > 0 |
    typical_part(problem, "f", 1) != 1 |
    length(closed) > 0 & recorded_durations(problem) == 0
  is_delayed <- typical_part(problem, "alag", 0) > 0 |
    is_infusion(events) & is_sensitive |
    drives_equations(problem$model)
  departure(
    "delayed_covariates",
    varies & is_delayed & events$amount > 0,
    "Covariates change at the times of their rows, whatever becomes of the dose",
    "would shift the change by a lag or an infusion, or show equations an earlier `linCmt()`"
  )
}

#' Doses that are still to arrive, or still being infused, when their compartment is emptied
#' @inheritParams mention_departures
#' @noRd
reset_departure <- function(problem) {
  records <- problem$records
  events <- records$events
  amount <- events$amount * typical_part(problem, "f", 1)
  rate <- ifelse(events$rate == -1, typical_part(problem, "rate", 0), events$rate)
  duration <- ifelse(events$rate == -2, typical_part(problem, "dur", 0), events$duration)
  # Twice the typical lag allows for the differences between subjects.
  delay <- 2 * typical_part(problem, "alag", 0) + ifelse(rate > 0, amount / rate, duration)
  span <- (events$additional * events$interval + delay) * (1 - 1e-9)
  off <- next_record(records, turns_off(events))
  is_cut <- outlasts_period(records, span) | (events$time + span > events$time[off]) %in% TRUE
  is_lagged_off <- turns_off(events) & delay > 0
  is_shifted <- records[["is_shifted"]] %||% FALSE
  departure(
    "pending_doses",
    which(events$amount > 0 & delay > 0 & is_cut | is_lagged_off | is_shifted),
    "Emptying the compartments may cancel what is still to come of a dose",
    "would give it after its lag or on the restarted clock, and go on to end its infusion"
  )
}

#' Steady states that rxode2 finds in another way
#' @inheritParams tie_departure
#' @noRd
steady_state_departure <- function(problem, is_change) {
  events <- problem$records$events
  steady <- events$steady_state
  if (!any(steady > 0)) {
    return(NULL)
  }
  terms <- problem$core$terms
  has_inputs <- drives_equations(problem$model) ||
    "time" %in% terms$op[terms_needed(terms, which(terms$op == "d/dt"))]
  is_lagged_infusion <- is_infusion(events) & typical_part(problem, "alag", 0) > 0
  is_counted_twice <- steady == 2 & (is_change | has_baseline(problem))
  is_amid_infusion <- steady == 2 & follows(problem$records, is_infusion(events))
  departure(
    "steady_state",
    steady > 0 & (has_inputs | is_lagged_infusion) | is_counted_twice | is_amid_infusion,
    "A steady state is the limit of ever more doses before its row",
    "would find another, given changing inputs, a lagged infusion, or `SS` 2 on other inputs"
  )
}

#' Records before which rxode2 may solve the equations over another span of time
#' @inheritParams mention_departures
#' @noRd
start_departure <- function(problem) {
  records <- problem$records
  time <- records$events$time
  is_doubtful <- !duplicated(records$subject) &
    time > 0 &
    (records$events$reset | records$subject %in% records$subject[time == 0])
  is_turned_on <- records$events$action == dose_actions[["on"]]
  is_doubtful <- is_doubtful |
    records$events$reset & any(restarts_clock(records)) |
    is_turned_on & follows(records, turns_off(records$events))
  departure(
    "start",
    is_doubtful & (any(is_doubtful) && has_baseline(problem)),
    "Equations that have a baseline start at time 0, at each reset, and when they are turned on",
    "may start them at another time, after a late first row, a restarted clock or `EVID` 2"
  )
}

#' Records that rxode2 counts otherwise in the history of the doses
#' @inheritParams mention_departures
#' @noRd
history_departure <- function(problem) {
  events <- problem$records$events
  used <- intersect(problem$model$statements$terms$op, history_terms)
  if (!length(used)) {
    return(NULL)
  }
  is_lagged <- typical_part(problem, "alag", 0) > 0
  is_miscounted <- events$duration > 0 |
    events$rate > 0 |
    events$steady_state > 0 & (events$rate < 0 | is_lagged) |
    events$reset & (!gives_dose(problem) | "dosenum" %in% used) |
    turns_off(events) |
    restarts_clock(problem$records)
  departure(
    "dose_history",
    is_miscounted,
    "`tad()`, `podo()` and their kin count each dose by its `AMT`, and begin anew with the clock",
    "would miss some infusions or take their rate, and count other events as doses"
  )
}

#' Whether each record comes after one of its subject's that is of some kind
#' @inheritParams next_record
#' @noRd
follows <- function(records, is_kind) {
  earlier <- cumsum(is_kind) - is_kind
  earlier > earlier[match(records$subject, records$subject)]
}

#' Whether each record gives an infusion
#' @param events List from `core_dosing()`.
#' @noRd
is_infusion <- function(events) events$rate != 0 | events$duration > 0

#' Whether each record turns a compartment off
#' @inheritParams is_infusion
#' @noRd
turns_off <- function(events) events$action %in% dose_actions[c("off", "off_at_initial")]

#' Whether a model has equations beside its closed forms
#' @inheritParams has_dosing
#' @noRd
drives_equations <- function(model) {
  closed <- model$data_rules$backward_states
  length(closed) > 0 && !all(model$statements$states %in% closed)
}

#' Whether any state is other than zero without a dose
#' @inheritParams mention_departures
#' @noRd
has_baseline <- function(problem) {
  terms <- problem$core$terms
  values <- evaluate_terms(problem, unlist(terms$operands[terms$op %in% c("d/dt", "initial")]))
  any(unlist(values) != 0, na.rm = TRUE)
}

#' For each record, a part of its compartment at the starting values; infinite if that is unknown
#' @inheritParams mention_departures
#' @param part String, such as "alag".
#' @param otherwise Number: for a compartment that has no such part.
#' @noRd
typical_part <- function(problem, part, otherwise) {
  terms <- problem$core$terms
  compartment <- problem$records$events$compartment
  values <- rep(otherwise, length(compartment))
  for (at in which(terms$op == part)) {
    found <- evaluate_terms(problem, terms$operands[[at]])[[1]]
    values <- ifelse(compartment == terms$value[[at]], replace(found, is.na(found), Inf), values)
  }
  values
}

#' Terms of the core's graph at the starting values, with no random effects and empty compartments
#' @inheritParams mention_departures
#' @param roots Integer.
#' @return List of numbers, each one in all or one per record; NA where R cannot compute a term.
#' @noRd
evaluate_terms <- function(problem, roots) {
  terms <- problem$core$terms
  start <- function(input) {
    if (input > length(problem$model$start)) 0 else problem$model$start[[input]]
  }
  values <- vector("list", length(terms$op))
  for (at in which(terms_needed(terms, roots))) {
    value <- terms$value[[at]]
    values[[at]] <- switch(
      terms$op[[at]],
      number = value,
      column = problem$records$columns[[value]],
      parameter = start(value),
      transformed = scale_functions(problem$core$transforms[[value]])$to(start(value)),
      time = problem$records$events$time,
      state = 0,
      tryCatch(
        suppressWarnings(do.call(built_in(terms$op[[at]]), values[terms$operands[[at]]])),
        error = function(error) NA
      )
    )
  }
  values[roots]
}
