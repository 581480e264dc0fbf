# Dosing records. ?pk_conc gives their meanings.

#' A column of the dosing records, in any letter case
#' @param data Data frame.
#' @param name String, in capitals.
#' @return String: its name in the data; NULL if it is not there.
#' @noRd
find_item <- function(data, name) {
  # Most items are absent, and lengths show that far sooner than a pattern does.
  found <- which(nchar(names(data), "bytes") == nchar(name, "bytes"))
  if (length(found)) {
    found <- found[toupper(valid_text(names(data)[found])) == toupper(name)]
  }
  if (!length(found)) {
    return(NULL)
  }
  if (length(unique(unclass(data)[found])) > 1) {
    abort(
      "dosing",
      "The columns ",
      ticked(names(data)[found]),
      " could each be ",
      name,
      ". Keep one."
    )
  }
  names(data)[[found[[1]]]]
}

#' One dosing column as numbers, NA where it is missing or its row is flagged
#' @param sheet List from `new_sheet()`.
#' @param item String, in capitals.
#' @noRd
read_item <- function(sheet, item) {
  name <- find_item(sheet$data, item)
  if (is.null(name)) {
    return(rep(NA_real_, nrow(sheet$data)))
  }
  values <- as_numbers(sheet$data[[name]], name, sheet, !sheet$is_flagged)
  check_finite(values, name, sheet, !sheet$is_flagged & (item == "TIME" | !is.na(values)))
  replace(values, sheet$is_flagged, NA)
}

#' The dosing columns as numbers, with zero for what is missing
#' @inheritParams read_item
#' @return Named list.
#' @noRd
read_items <- function(sheet) {
  for (item in c("TIME", "AMT")) {
    if (is.null(find_item(sheet$data, item))) {
      required_column(sheet$data, item, "needed by `pk_conc()`")
    }
  }
  items <- stats::setNames(nm = c("TIME", "AMT", "EVID", "MDV", "RATE", "II", "ADDL", "SS"))
  items <- lapply(items, read_item, sheet = sheet)
  # RxODE's older code for a dose into the first compartment, as in nlmixr2's example data.
  items$EVID[which(items$EVID == 101)] <- 1
  items$has_no_evid <- is.na(items$EVID)
  items$has_no_amount <- is.na(items$AMT)
  items$is_marked_observed <- items$MDV %in% 0
  items <- lapply(items, function(values) replace(values, is.na(values), FALSE))
  items$EVID[items$has_no_evid] <- (items$AMT > 0 | (items$SS > 0 & items$RATE > 0))[
    items$has_no_evid
  ]
  items$is_dose <- items$EVID %in% c(1, 4)
  items
}

#' Stop if the dosing columns contradict each other or ask for what is not supported
#' @param items List from `read_items()`.
#' @inheritParams read_items
#' @noRd
check_items <- function(items, sheet) {
  refuse <- function(rows, before, after = "") refuse_rows(sheet, rows, "dosing", before, after)
  unsupported <- function(rows, before) {
    refuse_rows(sheet, rows, "unsupported", before, " That is not supported.")
  }
  unsupported(items$RATE < 0, "`RATE` is negative, which asks for a modelled rate or duration,")
  unsupported(!items$EVID %in% 0:4, "`EVID` is not 0, 1, 2, 3 or 4")
  unsupported(!items$SS %in% 0:2, "`SS` is not 0, 1 or 2")
  refuse(!items$MDV %in% 0:1, "`MDV` is not 0 or 1")
  refuse(items$AMT < 0, "`AMT` is negative")
  refuse(items$II < 0, "`II` is negative")
  refuse(items$ADDL < 0 | items$ADDL != round(items$ADDL), "`ADDL` is not a count")
  for (item in c("AMT", "RATE", "II", "ADDL", "SS")) {
    refuse(
      !items$is_dose & items[[item]] != 0,
      paste(ticked(item), "is given for a row that is no dose,"),
      " Check `EVID` and `AMT`."
    )
  }
  is_plateau <- items$SS > 0 & items$AMT == 0 & items$RATE > 0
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
  unsupported(
    items$SS > 0 & items$RATE > 0 & items$AMT / items$RATE > 2 * items$II,
    "A steady-state infusion (`SS`) lasts more than twice its interval `II`"
  )
  check_limit(sum(items$ADDL), "doses", "additional doses (`ADDL`)")
}

#' Stop if the data have columns whose meaning would otherwise be ignored
#' @param model A `latentfim_mixed_model`.
#' @inheritParams read_items
#' @param is_dose,observed Logical, one per row.
#' @noRd
check_other_items <- function(model, sheet, is_dose, observed) {
  with_item <- function(items, check) {
    for (name in unlist(lapply(items, find_item, data = sheet$data))) {
      check(name, item_labels(sheet, name))
    }
  }
  refuse <- function(rows, name, what, after = " That is not supported.") {
    refuse_rows(sheet, rows, "unsupported", paste(ticked(name), what), after)
  }
  is_oral <- any(vapply(
    model$terms$operands[model$terms$op == "pk_conc"],
    function(given) "ka" %in% names(given),
    NA
  ))
  with_item("CMT", function(name, values) {
    layout <- if (is_oral) {
      " With `ka`, doses go to 1 and samples come from 2."
    } else {
      " Without `ka`, both are 1."
    }
    layout <- paste(layout, "If the column only tells doses from samples, drop it.")
    refuse(
      is_dose & !values %in% c(0, 1, if (is_oral) "depot" else "central"),
      name,
      "sends a dose into another compartment",
      layout
    )
    refuse(
      observed & !values %in% c(0, 1 + is_oral, "central"),
      name,
      "takes a sample from another compartment",
      layout
    )
  })
  with_item("ADM", function(name, values) {
    # A model that reads the column has its own way of telling the rows apart.
    refuse(
      is_dose & values != values[is_dose][1] & !name %in% symbol_names(model),
      name,
      "marks several routes of administration, which is not supported; a second is",
      " Keep the rows of one."
    )
  })
  with_item(c("TINF", "DUR"), function(name, values) {
    refuse(
      is_dose & values != "0",
      name,
      "gives an infusion's duration",
      " Give it by `RATE` instead."
    )
  })
  with_item(c("DATE", "DAT1", "DAT2", "DAT3"), function(name, values) {
    refuse(
      values != "0" & !sheet$is_flagged,
      name,
      "gives a calendar date",
      " Give `TIME` as a clock time, such as 8:30; or as the time elapsed, and drop the column."
    )
  })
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
    interval = items$II,
    additional = items$ADDL,
    steady_state = items$SS
  )
  c(lapply(dosing, `[`, order$rows), list(reset = order$is_reset))
}

#' Stop if a column that `pk_conc()` reads varies within a subject but is missing where it is needed
#' @inheritParams check_other_items
#' @param columns List of numbers, one vector for each of the model's symbols that is a column.
#' @param rows Integer: the rows used.
#' @noRd
check_dose_rows_complete <- function(model, sheet, columns, rows, is_dose) {
  terms <- model$terms
  arguments <- unlist(terms$operands[terms$op == "pk_conc"])
  is_per_dose <- names(arguments) %in% c("lag", "bioavailability")
  feeds <- function(roots) terms$value[terms_needed(terms, roots) & terms$op == "symbol"]
  is_used <- seq_along(sheet$subject) %in% rows
  for (symbol in feeds(arguments)) {
    values <- columns[[symbol]]
    known <- rows[is.finite(values[rows])]
    if (
      !is.null(values) &&
        any(values[known] != values[known][match(sheet$subject[known], sheet$subject[known])])
    ) {
      is_needed <- is_used & (is_dose | symbol %in% feeds(arguments[!is_per_dose]))
      check_finite(values, model$symbols[[symbol]]$name, sheet, is_needed)
    }
  }
}
