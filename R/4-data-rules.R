# Data as nlmixr2 reads them. ?as_mixed_model gives the rules.

#' The column that has a name, exactly or else in another letter case; NULL if there is none
#' @param data Data frame.
#' @param ... Strings: the names to try, in turn.
#' @noRd
first_column <- function(data, ...) {
  for (name in c(...)) {
    found <- if (name %in% names(data)) name else find_item(data, name)
    if (!is.null(found)) {
      return(found)
    }
  }
}

#' The column of the subjects, for a call that names none
#' @inheritParams first_column
#' @noRd
usual_group <- function(data) first_column(data, "ID") %||% "ID"

#' Data with a row per observation, if they have a column for each endpoint and no `DV`
#' @inheritParams first_column
#' @inheritParams is_nlmixr2
#' @noRd
stack_endpoints <- function(data, model) {
  names <- names(families(model))
  is_wide <- length(names) > 1 &&
    all(names %in% setdiff(names(data), symbol_names(model))) &&
    is.null(first_column(data, "DV", "DVID", "AMT", "EVID"))
  if (!is_wide) {
    return(data)
  }
  stacked <- data[
    rep(seq_len(nrow(data)), each = length(names)),
    !names(data) %in% names,
    drop = FALSE
  ]
  cbind(stacked, DVID = names, DV = c(t(as.matrix(data[names]))), row.names = NULL)
}

#' A model that calls its columns what the data do
#' @inheritParams stack_endpoints
#' @param purpose String, as for `bind_data()`.
#' @noRd
with_data_names <- function(model, data, purpose) {
  response <- as.character(model$response$value)
  time <- find_item(data, "TIME")
  endpoints <- setdiff(model$nlmixr2$endpoints, symbol_names(model))
  others <- c(
    "DV",
    if (!"Y" %in% toupper(symbol_names(model))) "Y",
    endpoints[length(families(model)) == 1]
  )
  observed <- first_column(data, response, others) %||% response
  rename <- function(name) {
    if (name == response || toupper(name) == "DV") {
      observed
    } else if (!is.null(time) && (name == "t" || toupper(name) == "TIME")) {
      time
    } else {
      first_column(data, name) %||% name
    }
  }
  model$symbols <- lapply(model$symbols, function(own) replace(own, "name", rename(own$name)))
  model$guarded <- if (length(model$guarded)) vapply(model$guarded, rename, "", USE.NAMES = FALSE)
  model$response$value <- as.name(observed)
  if (length(model[["nested"]])) {
    names(model$nested) <- vapply(names(model$nested), rename, "", USE.NAMES = FALSE)
  }
  column <- model$distribution[["column"]]
  if (!is.null(column)) {
    model$distribution$column <- first_column(data, "DVID", column, "CMT", "YTYPE") %||% "DVID"
  }
  if (is.null(model$censored) && purpose != "predict") {
    model["censored"] <- list(find_item(data, "CENS"))
    return(check_consistency(model))
  }
  model
}

#' The numbers by which the data may name a model's endpoints
#' @inheritParams is_nlmixr2
#' @noRd
endpoint_numbers <- function(model) {
  names <- names(families(model))
  is_compartment <- is_nlmixr2(model) && toupper(model$distribution$column) == "CMT"
  if (is_compartment) match(names, model$nlmixr2$compartments) else seq_along(names)
}

#' Dosing columns in which an `SS` that is no code of NONMEM's is 0, as it is to rxode2
#' @param items List of columns.
#' @param sheet List from `new_sheet()`.
#' @noRd
with_lenient_items <- function(items, sheet) {
  odd <- which(items$SS > 2)
  if (length(odd)) {
    warn(
      "dosing",
      "`SS` is ",
      items$SS[odd[[1]]],
      " in ",
      at_rows(sheet, odd),
      ". That was read as 0."
    )
    items$SS[odd] <- 0
  }
  refuse_rows(
    sheet,
    items$EVID %in% 7,
    "unsupported",
    "`EVID` is 7",
    " For `transit()`, give such a dose `EVID` 1 and its compartment a bioavailability of 0."
  )
  items
}

#' A problem's sheet in which each missing covariate has its subject's last value, or else its next
#' @param problem List from `bind_data()`.
#' @noRd
with_filled_covariates <- function(problem) {
  model <- problem$model
  sheet <- problem$sheet
  names <- intersect(
    setdiff(symbol_names(model), c(model$guarded, all.vars(model$response$value))),
    names(sheet$data)
  )
  rows <- if (has_clock(model)) problem$rows else problem$rows[order(sheet$subject[problem$rows])]
  filled <- character()
  for (name in names[!toupper(names) %in% c(dose_items, "TIME")]) {
    values <- sheet$data[[name]]
    is_missing <- is_gap(values)[rows] & !is.infinite(unclass(values))[rows]
    if (any(is_missing)) {
      turn <- if (toupper(name) %in% toupper(model$nlmixr2$nocb)) identity else rev
      sources <- turn(fill_from_next(
        turn(replace(rows, is_missing, NA)),
        turn(sheet$subject[rows])
      ))
      sheet$data[[name]][rows] <- values[sources]
      filled <- c(filled, name[any(is_missing & !is.na(sources) & observed_rows(problem)[rows])])
    }
  }
  if (length(filled)) {
    inform(
      "filled",
      "Missing values of ",
      ticked(filled),
      " were taken from the subject's other rows."
    )
  }
  sheet
}

#' Say if a sample is taken as a trough that rxode2 would put after the dose
#' @inheritParams with_filled_covariates
#' @noRd
mention_troughs <- function(problem) {
  model <- problem$model
  events <- problem$records$events
  terms <- model$terms
  terms$operands[terms$op %in% c("pk_conc", names(part_defaults))] <- list(integer())
  is_read <- terms_needed(terms, model$distribution$operands)
  seen <- c(
    terms$value[is_read & terms$op == "state"],
    which(compartment_names(model) == "central")["pk_conc" %in% terms$op]
  )
  seen <- setdiff(seen, terms$value[terms$op == "alag"])
  is_bolus <- events$amount > 0 &
    events$rate == 0 &
    events$duration == 0 &
    events$compartment %in% seen
  doses <- rep(which(is_bolus), events$additional[is_bolus] + 1)
  turns <- sequence(events$additional[is_bolus] + 1) - 1
  period <- record_periods(problem)
  moment <- function(at, shift = 0) {
    complex(real = period[at], imaginary = signif(events$time[at] + shift, 12))
  }
  samples <- which(problem$records$observed)
  same <- match(moment(samples), moment(doses, turns * events$interval[doses]))
  troughs <- samples[which(doses[same] > samples | turns[same] > 0)]
  if (length(troughs)) {
    inform(
      "troughs",
      "The sample in ",
      at_rows(problem$sheet, sort(problem$rows[troughs])),
      " was taken to come before the dose at its time. nlmixr2 would put it after."
    )
  }
}
