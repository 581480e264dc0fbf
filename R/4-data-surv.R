# Reading a `Surv()` response from the data, and writing simulated times back in its form.

# The columns in which a sheet has each row's start and event, if hazards take them from `Surv()`.
surv_columns <- c(entry = ".entry", event = ".event")

#' A model that has a `Surv()` if its response is a column of that class
#' @param model A `latentfim_mixed_model`.
#' @param data Data frame.
#' @noRd
with_surv_column <- function(model, data) {
  response <- model$observations$response
  values <- if (is.symbol(response)) .subset2(data, as.character(response))
  if (!inherits(values, "Surv")) {
    return(model)
  }
  type <- attr(values, "type")
  if (!type %in% c("right", "left", "interval", "counting")) {
    refuse_multistate("censoring")
  }
  columns <- lapply(seq_len(ncol(values)), function(k) bquote(.(response)[, .(as.double(k))]))
  names(columns) <- c("time", "time2"[ncol(values) > 2], "event")
  model <- with_surv(model, as.call(c(quote(Surv), columns, type = type)))
  check_consistency(model)
  model
}

#' The times of a `Surv()` response. Without a status, every time is exact.
#' @inheritParams evaluate_left_side
#' @param needs_status Flag.
#' @return List by row: the `time`; its `side`, coded as `censored` is; the `limit` below a time
#'   that ends an interval; and the `start` of a "counting" row.
#' @noRd
read_surv <- function(model, sheet, matters, needs_status = FALSE) {
  surv <- surv_call(model)
  unit <- NULL
  read <- function(expr) {
    values <- evaluate_left_side(expr, model, sheet, matters)
    if (
      is.factor(values) && identical(expr, surv$event) && any(parse_numbers(levels(values))$is_text)
    ) {
      refuse_multistate("censoring")
    }
    unit <<- unit %||% values
    as_numbers(in_unit_of(values, unit), code_text(expr), sheet, matters)
  }
  time <- read(surv_clock(surv))
  times <- list(time = time, side = numeric(length(time)))
  times$start <- if (surv$type == "counting") read(surv$time)
  status <- if (surv$type == "interval2") surv$time2 else surv$event
  if (is.null(status) || !(needs_status || can_evaluate(status, model, sheet$data))) {
    return(times)
  }
  event <- read(status)
  refuse <- function(is_wrong, codes) {
    text <- paste0(ticked(code_text(status)), " must be ", codes, ", but is not")
    refuse_rows(sheet, matters & is_wrong, "censoring", text)
  }
  if (surv$type == "interval2") {
    return(interval_times(time, event, sheet, matters))
  }
  if (surv$type == "interval") {
    refuse(!event %in% c(0:3, NA), "0 (censored on the right), 1 (exact), 2 (on the left) or 3")
    upper <- ifelse(event == 3, read(surv$time2), ifelse(event == 0, Inf, time))
    lower <- ifelse(event == 2, -Inf, time)
    is_missing <- is.na(lower) | is.na(upper)
    return(interval_times(
      replace(lower, is_missing, NA),
      replace(upper, is_missing, NA),
      sheet,
      matters
    ))
  }
  # As in the survival package, the codes 1 and 2 stand for 0 and 1.
  if (2 %in% event[matters] && !0 %in% event[matters]) {
    event <- event - 1
  }
  refuse(!event %in% c(0, 1, NA), "0 (censored) or 1 (an event)")
  replace(times, "side", list((event - 1) * if (surv$type == "left") -1 else 1))
}

#' `read_surv()` from the ends of intervals, which are open where they are missing or infinite
#' @param lower,upper Numbers, one per row.
#' @inheritParams evaluate_left_side
#' @noRd
interval_times <- function(lower, upper, sheet, matters) {
  text <- "The interval of `Surv()` ends before it begins"
  refuse_rows(sheet, matters & upper < lower, "censoring", text)
  lower[is.infinite(lower)] <- NA
  upper[is.infinite(upper)] <- NA
  side <- ifelse(is.na(upper), -1, is.na(lower) | lower < upper)
  list(time = ifelse(side < 0, lower, upper), side = side, limit = ifelse(side > 0, lower, NA))
}

#' The lower ends of the intervals of `Surv()`, and +Inf where a row has none; or NULL
#' @inheritParams evaluate_left_side
#' @noRd
surv_limits <- function(model, sheet, matters) {
  has_intervals <- any(surv_call(model)$type %in% c("interval", "interval2"))
  limit <- if (has_intervals && has_surv_densities(model)) read_surv(model, sheet, matters)$limit
  if (!all(is.na(limit))) replace(limit, is.na(limit) | !matters, Inf)
}

#' A sheet with the `TIME` and the `surv_columns` that a model's hazards take from `Surv()`
#'
#' It keeps the data as they were `given`. Its `event_after` is the lower end of an event's
#' interval: -Inf if censored on the left, and +Inf if exact or censored on the right.
#' @inheritParams read_outcome
#' @noRd
with_surv_times <- function(model, sheet, purpose) {
  if (!has_surv_hazards(model)) {
    return(sheet)
  }
  times <- read_surv(model, sheet, !sheet$is_flagged, purpose == "fit")
  check_running_time(model, sheet, times$time)
  event <- ifelse(is.na(times$time), NA, times$side >= 0)
  if (purpose != "fit" && !all(response_variables(model) %in% names(sheet$data))) {
    event <- 0 * event
  }
  if (!is.null(times$start)) {
    is_empty <- which(times$start >= times$time & !is.na(event) & purpose != "predict")
    if (length(is_empty)) {
      warn(
        "at_risk",
        "The stop of `Surv()` is not after its start in {at_rows(sheet, is_empty)}. ",
        "Such a row has no time at risk, and was left out."
      )
    }
    event[c(is_empty, which(is.na(times$start)))] <- NA
  }
  sheet$given <- sheet$data
  sheet$data[columns_like(sheet$data, "TIME")] <- NULL
  clock <- code_text(surv_clock(surv_call(model)))
  # A dose cannot do without its time.
  sheet$data[[if (toupper(clock) == "TIME") clock else "TIME"]] <-
    replace(times$time, is.na(times$time) & !has_dosing(model), 0)
  sheet$data[[surv_columns[["event"]]]] <- as.double(event)
  sheet$data[[surv_columns[["entry"]]]] <- times$start
  if (purpose == "fit" && any(times$side > 0, na.rm = TRUE)) {
    sheet$event_after <- ifelse(times$side > 0, pmax(times$limit %||% NA, -Inf, na.rm = TRUE), Inf)
  }
  sheet
}

#' Stop if a model reads a column that may be meant as the running time of `Surv()`, but is not that
#' @inheritParams read_outcome
#' @param time Numbers: each row's end.
#' @noRd
check_running_time <- function(model, sheet, time) {
  surv <- surv_call(model)
  ends <- all.vars(call("c", surv_clock(surv), surv$time2))
  ends <- setdiff(ends, if (surv$type == "counting") all.vars(surv$time))
  clocks <- names(sheet$data)[columns_like(sheet$data, "TIME")]
  is_other <- function(name) !isTRUE(all.equal(as.vector(sheet$data[[name]]), time))
  # Whatever the data hold, `TIME` in a hazard is the running time.
  read <- c(setdiff(symbol_names(model), "TIME"), unlist(lapply(model$covariates, all.vars)))
  unclear <- c(setdiff(ends, clocks), Filter(is_other, clocks))
  for (name in intersect(intersect(unclear, read), names(sheet$data))) {
    abort(
      "at_risk",
      "The model reads the column {ticked(name)}, which is not the running time of `Surv()`. ",
      "Write `TIME` for that time. If a fixed value is meant, copy the column under another name."
    )
  }
}

#' Data with simulated times in the columns of a `Surv()`
#' @param data Data frame.
#' @inheritParams surv_clock
#' @param times List by row: the `time`, whether it `is_event`, and any `start`.
#' @noRd
with_surv_values <- function(data, surv, times) {
  status <- as.double(times$is_event)
  if (any(status == 0, na.rm = TRUE) && (surv$type == "left" || !has_status(surv))) {
    abort(
      "cannot_simulate",
      "Some simulated subjects have no event, which this `Surv()` cannot express. ",
      "Use its type \"interval2\", or `format = \"columns\"`."
    )
  }
  values <- switch(
    surv$type,
    counting = list(time = times$start, time2 = times$time, event = status),
    interval2 = list(time = times$time, time2 = ifelse(status == 1, times$time, NA)),
    list(time2 = times$time, time = times$time, event = status)
  )
  for (argument in intersect(names(values), names(surv))) {
    expr <- surv[[argument]]
    if (callee(expr) == "[" && is.matrix(data[[code_text(expr[[2]])]])) {
      data[[code_text(expr[[2]])]][, expr[[4]]] <- values[[argument]]
    } else {
      # An expression such as `status == 2` becomes a column of that name, which a refit reads.
      data[[code_text(expr)]] <- values[[argument]]
    }
  }
  data
}
