# Reading and checking the dosing columns. ?pk_conc gives their meanings.

# What a record does to its compartment, as the core numbers it.
dose_actions <- c(add = 0, replace = 1, multiply = 2, off = 3, off_at_initial = 4, on = 5)

#' The dosing columns as numbers, with zero for what is missing
#' @inheritParams read_item
#' @param model A `latentfim_mixed_model`.
#' @return Named list. Its `target` is the compartment that an old `EVID` names. `EVID` 5 and 6
#'   become 1, with an `action` from `dose_actions`.
#' @noRd
read_items <- function(sheet, model) {
  has_states <- !is.null(model$statements$states)
  for (item in c("TIME", if (!has_states) "AMT")) {
    if (is.null(find_item(sheet$data, item))) {
      closed <- paste("needed by", wording(model, "compartments", "`pk_conc()`"))
      role <- if (has_states) "the running time of `d/dt()`" else closed
      required_column(sheet$data, item, role)
    }
  }
  items <- stats::setNames(nm = c("TIME", "AMT", "EVID", "MDV", "RATE", "II", "ADDL", "SS"))
  items <- lapply(items, read_item, sheet = sheet)
  items$TINF <- read_item(sheet, duration_item(model, sheet))
  items <- with_foreign_codes(with_old_codes(items, sheet), sheet, model$data_rules)
  items$has_no_evid <- is.na(items$EVID)
  items$has_no_amount <- is.na(items$AMT)
  items$is_marked_bolus <- items$RATE %in% 0
  items$is_marked_observed <- items$MDV %in% 0
  items <- lapply(items, function(values) replace(values, is.na(values), FALSE))
  implies_dose <- items$AMT > 0 | (items$SS > 0 & items$RATE != 0)
  items$EVID[items$has_no_evid] <- implies_dose[items$has_no_evid]
  items$action <- dose_actions[["replace"]] *
    (items$EVID == 5) +
    dose_actions[["multiply"]] * (items$EVID == 6)
  items$EVID[items$action > 0] <- 1
  items$is_dose <- items$EVID %in% c(1, 4)
  items$has_stray_duration <- !items$is_dose & items$TINF > 0
  items$TINF[!items$is_dose | items$RATE < 0 | items$action > 0] <- 0
  items
}

#' The columns of the records, checked; NULL for a model without a running time
#' @inheritParams read_items
#' @param is_fit Flag.
#' @noRd
read_records <- function(sheet, model, is_fit) {
  if (!has_dosing(model)) {
    return(if (has_clock(model)) read_clock_items(sheet))
  }
  items <- read_items(sheet, model)
  check_items(model, sheet, items)
  mention_unread_items(model, sheet, items)
  mention_durations(model, sheet, items)
  items <- with_compartments(model, sheet, items)
  check_modelled_infusions(model, sheet, items, is_fit)
  items
}

#' As `read_items()`, for a model that has no use for doses
#' @inheritParams read_item
#' @noRd
read_clock_items <- function(sheet) {
  if (is.null(find_item(sheet$data, "TIME"))) {
    required_column(sheet$data, "TIME", "the running time of `hazard()`")
  }
  items <- lapply(c(TIME = "TIME", EVID = "EVID", MDV = "MDV"), read_item, sheet = sheet)
  items <- lapply(items, function(values) replace(values, is.na(values), 0))
  items$EVID <- ifelse(items$EVID %in% 3:4, 3, 2 * (items$EVID != 0))
  zeros <- numeric(length(items$TIME))
  items[c("AMT", "RATE", "TINF", "II", "ADDL", "SS", "action")] <- list(zeros)
  items[c("is_dose", "has_no_evid", "is_marked_observed")] <- list(zeros > 0)
  c(items, list(compartment = rep(1L, length(zeros))))
}

#' The name, in capitals, of the column that may give an infusion's duration
#' @inheritParams read_items
#' @noRd
duration_item <- function(model, sheet) {
  is_duration <- "TINF" %in%
    model$data_rules$unread_items ||
    (is.null(find_item(sheet$data, "TINF")) && !is.null(find_item(sheet$data, "DUR")))
  if (is_duration) "DUR" else "TINF"
}

#' Say so if a column makes doses infusions, though it may be meant as something else
#'
#' NONMEM gives `TINF` and `DUR` no meaning, and `DUR` is also a usual name for a covariate.
#' @inheritParams read_items
#' @inheritParams check_items
#' @noRd
mention_durations <- function(model, sheet, items) {
  is_infused <- items$TINF > 0 & items$RATE == 0 & items$AMT > 0
  if (!any(is_infused) || model$data_rules$duration_item == "reserved") {
    return(invisible())
  }
  item <- duration_item(model, sheet)
  name <- find_item(sheet$data, item)
  doubt <- if (any(is_infused & items$is_marked_bolus)) {
    "their `RATE` of 0 means a bolus to NONMEM. If they are infusions, leave `RATE` empty"
  } else if (item == "DUR" && (name %in% model_columns(model) || any(items$has_stray_duration))) {
    "it looks like a covariate. If they are infusions, call it `TINF`"
  }
  reading <- fill_in(
    "{ticked(name)} was read as the duration of an infusion for the doses in ",
    at_rows(sheet, which(is_infused))
  )
  if (!is.null(doubt)) {
    warn("duration", "{reading}, though {doubt}; if not, rename the column.")
  } else if (item == "DUR") {
    inform("duration", "{reading}. Rename the column if it means something else.")
  }
}

# The relative tolerance for rounding, where both a rate and a duration are given.
infusion_tolerance <- 0.01

#' Stop if the dosing columns contradict each other or ask for what is not supported
#' @param items List from `read_items()`.
#' @inheritParams read_items
#' @noRd
check_items <- function(model, sheet, items) {
  refuse <- function(rows, before, after = "") refuse_rows(sheet, rows, "dosing", before, after)
  unsupported <- function(rows, before) {
    refuse_rows(sheet, rows, "unsupported", before, " That is not supported.")
  }
  refuse(items$RATE < 0 & !items$RATE %in% -1:-2, "`RATE` is negative, but neither -1 nor -2,")
  duration <- ticked(duration_item(model, sheet))
  refuse(items$TINF < 0, paste(duration, "is negative"))
  refuse(
    items$TINF > 0 &
      items$RATE > 0 &
      abs(items$TINF * items$RATE / items$AMT - 1) > infusion_tolerance,
    paste(duration, "is not `AMT` over `RATE`"),
    " Give one of the two."
  )
  unsupported(!items$EVID %in% 0:4, "`EVID` is not one of 0 to 6")
  unsupported(!items$SS %in% 0:2, "`SS` is not 0, 1 or 2")
  refuse(!items$MDV %in% 0:1, "`MDV` is not 0 or 1")
  refuse(items$AMT < 0 & items$action == 0, "`AMT` is negative")
  refuse(
    items$action > 0 & (items$RATE != 0 | items$SS > 0),
    "A record that replaces or multiplies (`EVID` 5 or 6) cannot have `RATE` or `SS`, but does"
  )
  refuse(items$II < 0, "`II` is negative")
  refuse(items$ADDL < 0 | items$ADDL != round(items$ADDL), "`ADDL` is not a count")
  for (item in c("AMT", "RATE", "II", "ADDL", "SS")) {
    refuse(
      !items$is_dose & items[[item]] != 0,
      paste(ticked(item), "is given for a row that is no dose,"),
      " Check `EVID` and `AMT`."
    )
  }
  is_plateau <- items$SS > 0 & items$AMT == 0 & (items$RATE > 0 | items$RATE == -1)
  refuse(items$is_dose & items$has_no_amount & !is_plateau, "A dose has no `AMT`")
  refuse(items$RATE > 0 & items$AMT == 0 & !is_plateau, "An infusion has a `RATE` but no `AMT`")
  refuse(
    is_plateau & (items$II > 0 | items$ADDL > 0),
    "An endless infusion cannot have `II` or `ADDL`, but does"
  )
  refuse(items$ADDL > 0 & items$II == 0, "`ADDL` has no interval `II`")
  refuse(
    items$SS > 0 & items$II == 0 & !is_plateau,
    "A steady-state dose (`SS`) has no interval `II`"
  )
  for (name in unlist(lapply(c("DATE", "DAT1", "DAT2", "DAT3"), find_item, data = sheet$data))) {
    refuse_rows(
      sheet,
      item_labels(sheet, name) != "0" & !sheet$is_flagged,
      "unsupported",
      paste(ticked(name), "gives a calendar date"),
      " Give `TIME` as a clock time, such as 8:30; or as the time elapsed, and drop the column."
    )
  }
  check_limit(sum(items$ADDL), "doses", "additional doses (`ADDL`)")
}

#' Stop if a row is both a dose and an observation, since programs differ on which comes first
#' @inheritParams check_items
#' @param response Numbers, one per row.
#' @noRd
check_doses_have_no_response <- function(items, sheet, response) {
  could_be_observed <- items$is_marked_observed | (items$has_no_evid & items$MDV == 0)
  refuse_rows(
    sheet,
    items$is_dose & could_be_observed & response != 0,
    "dosing",
    "There is both a dose and a response",
    " Give them a row each, in the order they happened, or set `MDV` to 1."
  )
}

#' The dosing records as the core reads them
#' @inheritParams check_items
#' @param order List from `order_dosing()`.
#' @noRd
core_dosing <- function(items, order) {
  dosing <- list(
    time = items$TIME,
    amount = items$AMT,
    rate = items$RATE,
    duration = items$TINF * (items$RATE == 0),
    compartment = items$compartment,
    interval = items$II,
    additional = items$ADDL,
    steady_state = items$SS,
    action = items$action
  )
  c(lapply(dosing, `[`, order$rows), list(reset = order$is_reset))
}

#' Which of a model's symbols only say how doses enter, so that samples need no value
#' @inheritParams read_items
#' @return Logical, one per symbol.
#' @noRd
is_for_doses <- function(model) {
  terms <- model$statements$terms
  if (!has_dosing(model)) {
    return(logical(length(model$statements$symbols)))
  }
  rates <- dosing_roots(terms)$rate
  terms$operands[terms$op %in% c("pk_conc", dose_arguments)] <- list(integer())
  !symbols_read(model, c(rates, model$statements$outputs), terms)
}

#' Stop if a dose, or another row that is not an observation, lacks a value that it needs
#' @inheritParams read_items
#' @param columns List of numbers, one vector for each of the model's symbols that is a column.
#' @param rows Integer: the rows used.
#' @param is_dose Logical, one per row.
#' @noRd
check_dose_rows_complete <- function(model, sheet, columns, rows, is_dose) {
  roots <- dosing_roots(model$statements$terms)
  is_rate <- symbols_read(model, roots$rate)
  is_used <- seq_along(sheet$subject) %in% rows
  for (symbol in which((is_rate | symbols_read(model, roots$dose)) & lengths(columns) > 0)) {
    values <- columns[[symbol]]
    known <- rows[is.finite(values[rows])]
    first <- values[known][match(sheet$subject, sheet$subject[known])]
    is_needed <- is_used & (is_dose | is_rate[[symbol]])
    if (all(values[known] == first[known])) {
      is_needed <- is_needed & is.na(first)
    }
    if (!model$statements$symbols[[symbol]]$name %in% model$statements$guarded) {
      check_finite(values, model$statements$symbols[[symbol]]$name, sheet, is_needed)
    }
  }
}

#' A model in which `TIME` and `t` are the solver's continuous time, not columns
#' @inheritParams read_items
#' @noRd
with_running_time <- function(model, sheet) {
  names <- symbol_names(model)
  is_time <- names %in% find_item(sheet$data, "TIME")
  if (!is.null(model$statements$states) || "hazard" %in% families(model)) {
    is_time <- is_time | (!names %in% names(sheet$data) & (toupper(names) == "TIME" | names == "t"))
  }
  is_time <- is_time &
    vapply(model$statements$symbols, function(symbol) is.null(c(symbol$among, symbol$view)), NA)
  if (!any(is_time)) {
    return(model)
  }
  statements <- model$statements
  model$statements <- rewrite_graph(statements, function(graph, at) {
    if (statements$terms$op[[at]] == "symbol" && is_time[[statements$terms$value[[at]]]]) {
      add_term(graph, "time")
    }
  })
  model
}
