# Warnings on dosing records that the program of a model's language would read otherwise.
# ?`latentfim-nlmixr2` lists these differences. Each test gives a flag or a position per record.

#' Warn where latentfim's predictions are not those of the model's own program
#' @param problem List from `bind_data()`, whose added records still have the rows before them.
#' @noRd
mention_departures <- function(problem) {
  rules <- problem$model$data_rules
  if (rules$ties != "dose first" || !has_dosing(problem$model)) {
    return(invisible())
  }
  rows <- with_dose_rows(problem)$records$row
  mention <- function(cause, records, before, after) {
    if (length(rows[records])) {
      found <- sort(unique(rows[records]))
      place <- at_rows(problem$sheet, found)
      help <- "See ?`latentfim-nlmixr2`."
      warn(
        cause,
        "{before} in {place}. {rules$program} {after}. {help}",
        fields = list(rows = found)
      )
    }
  }
  is_change <- covariate_changes(problem)
  # Twice the typical lag allows for the differences between subjects.
  lags <- ifelse(gives_dose(problem), 2 * typical_lags(problem), 0)
  mention(
    "troughs",
    troughs(problem),
    "A sample was taken to come before the dose at its time,",
    "would put it after"
  )
  mention(
    "ties",
    reordered_ties(problem, is_change),
    "Rows with the same time act in the order of the data,",
    "would sort them, with resets and doses first"
  )
  mention(
    "delayed_covariates",
    delays_covariates(problem, is_change, lags),
    "Covariates change at the times of their rows, also around the dose",
    "would shift the change to the end of that dose's lag or infusion"
  )
  mention(
    "pending_doses",
    (lags > 0 & outlasts_period(problem$records, lags)) |
      problem$records[["is_shifted"]] %||% FALSE,
    "A reset or a steady state may cancel a dose, given",
    "would still give it, after its lag or on the new clock"
  )
  mention(
    "steady_state",
    is_unsettled(problem),
    "The equations have a baseline or depend on time, and there is a steady state",
    "would count the baseline twice under `SS` 2, and run the clock on while it seeks the state"
  )
}

#' The samples that are listed before a dose at their time which changes their prediction at once
#' @inheritParams mention_departures
#' @noRd
troughs <- function(problem) {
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
  samples[which(doses[same] > samples | turns[same] > 0)]
}

#' Whether each record changes more than an amount, and is out of the program's order among its ties
#' @inheritParams mention_departures
#' @param is_change Logical, one per record: its covariates are new.
#' @noRd
reordered_ties <- function(problem, is_change) {
  records <- problem$records
  events <- records$events
  is_tied <- c(FALSE, diff(events$time) == 0 & diff(records$subject) == 0)
  is_off <- events$action %in% dose_actions[c("off", "off_at_initial")]
  # Resets come first, then doses into later compartments, and samples last.
  rank <- ifelse(gives_dose(problem) | events$action > 0, -events$compartment, records$observed)
  previous <- c(-Inf, rank)[seq_along(rank)]
  is_early <- is_tied &
    (events$reset | (rank < previous & !c(FALSE, events$reset)[seq_along(rank)]))
  is_decisive <- is_change | events$reset | events$steady_state > 0 | events$action > 0
  tie <- cumsum(!is_tied)
  (is_early & tie %in% tie[is_decisive & (is_tied | !is_change)]) | (is_off & records$observed)
}

#' Whether each dose has a lag or an infusion, of the model's choosing, as the covariates change
#' @inheritParams reordered_ties
#' @param lags Numbers, one per record.
#' @noRd
delays_covariates <- function(problem, is_change, lags) {
  records <- problem$records
  events <- records$events
  if (!any(is_change)) {
    return(FALSE)
  }
  following <- which(is_change)[cumsum(is_change) + 1]
  following[which(records$subject[following] != records$subject)] <- NA
  is_lagged <- lags > 0 & is_change & !events$reset
  if (length(problem$model$data_rules$backward_states)) {
    is_infused <- (events$rate != 0 | events$duration > 0) & recorded_durations(problem) == 0
    is_lagged | ((lags > 0 | is_infused) & !is.na(following))
  } else {
    is_lagged | (lags > 0 & events$time[following] <= events$time + lags) %in% TRUE
  }
}

#' Whether each record asks for a steady state that has no one meaning
#' @inheritParams mention_departures
#' @noRd
is_unsettled <- function(problem) {
  steady <- problem$records$events$steady_state
  terms <- problem$core$terms
  if (!any(steady > 0)) {
    return(FALSE)
  }
  has_time <- any(terms$op[terms_needed(terms, which(terms$op == "d/dt"))] == "time")
  baselines <- evaluate_terms(problem, unlist(terms$operands[terms$op %in% c("d/dt", "initial")]))
  (steady > 0 & has_time) | (steady == 2 & any(unlist(baselines) != 0, na.rm = TRUE))
}

#' For each record, its compartment's lag at the starting values; infinite if that is unknown
#' @inheritParams mention_departures
#' @noRd
typical_lags <- function(problem) {
  terms <- problem$core$terms
  compartment <- problem$records$events$compartment
  values <- numeric(length(compartment))
  for (at in which(terms$op == "alag")) {
    found <- rep_len(evaluate_terms(problem, terms$operands[[at]])[[1]], length(values))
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
