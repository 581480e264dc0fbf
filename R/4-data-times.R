# Times: durations with their units, clock times and dates. ?`latentfim-data` gives the rules.

#' A sheet whose times are in the units that the model takes them in
#' @param model A `latentfim_mixed_model`.
#' @param sheet List from `new_sheet()`.
#' @param like NULL, or the data of the fit for which `sheet` is new data.
#' @noRd
read_times <- function(model, sheet, like) {
  # A factor can hold clock times only for a model with a clock.
  is_bare <- function(values) {
    if (is.object(values)) is.factor(values) && !has_clock(model) else !is.character(values)
  }
  if (is.null(like) && all(vapply(unclass(sheet$data), is_bare, NA))) {
    return(sheet)
  }
  is_number <- function(symbol) is.null(symbol$among) && is.null(symbol$view)
  numbers <- c(
    vapply(Filter(is_number, model$statements$symbols), `[[`, "", "name"),
    model$statements$predictors
  )
  numbers <- setdiff(intersect(numbers, names(sheet$data)), response_variables(model))
  time <- if (has_clock(model)) find_item(sheet$data, "TIME")
  interval <- if (has_dosing(model)) c(find_item(sheet$data, "II"), find_item(sheet$data, "TINF"))
  if (!is.null(like)) {
    check_origin_is_known(sheet, numbers)
  }
  if (!is.null(time) && inherits(sheet$data[[time]], "POSIXt") && !time %in% numbers) {
    sheet <- with_elapsed(sheet, time, as.double(sheet$data[[time]]), per_hour = 3600)
  }
  is_labels <- vapply(sheet$data[numbers], is.factor, NA)
  sheet <- read_clocks(sheet, unique(c(time, interval, numbers[!is_labels])))
  if (!is.null(like)) {
    sheet$data <- in_fitted_units(sheet$data, like, union(model_columns(model), time), time)
  }
  if (!is.null(time)) {
    lengths <- c(interval, find_item(sheet$data, "DUR"))
    sheet$data[lengths] <- lapply(sheet$data[lengths], in_unit_of, sheet$data[[time]])
  }
  check_units_agree(model, sheet$data, is_fitted = !is.null(like))
  sheet
}

#' New data converted to the fitted data's units. Plain numbers are left as they are.
#' @param data,like Data frames.
#' @param names Character: the columns that the model reads.
#' @param time NULL, or the name of the dosing records' TIME, whose letter case may differ.
#' @noRd
in_fitted_units <- function(data, like, names, time) {
  for (name in intersect(names, names(data))) {
    fitted <- like[[if (identical(name, time)) find_item(like, "TIME") else name]]
    data[[name]] <- in_unit_of(data[[name]], fitted)
    unit <- unit_of(data[[name]])
    if (!is.null(unit) && !is.null(fitted) && !identical(unit, unit_of(fitted))) {
      warn(
        "unit",
        "{ticked(name)} was taken in {unit}, but the fitted data did not give its unit in the ",
        "same way. If theirs was another, convert it to that with `as.numeric()`."
      )
    }
  }
  data
}

#' Stop if a formula adds or compares durations in different units, and warn if it has them at all
#' @inheritParams read_times
#' @param data Data frame.
#' @param is_fitted Flag: the fit has warned already.
#' @noRd
check_units_agree <- function(model, data, is_fitted) {
  names <- c(symbol_names(model), if (has_clock(model)) find_item(data, "TIME"))
  durations <- Filter(function(x) inherits(x, "difftime"), data[intersect(names, names(data))])
  units <- vapply(durations, unit_of, "")
  if (length(unique(units)) < 2) {
    return(invisible())
  }
  describe <- function(units) enumerate(paste0("`", names(units), "` is in ", units))
  terms <- model$statements$terms
  for (operands in terms$operands[terms$op %in% c("+", "-", "/", "pmin", "pmax", comparisons)]) {
    symbols <- terms$value[operands][terms$op[operands] == "symbol"]
    combined <- units[intersect(names[symbols], names(units))]
    if (length(unique(combined)) > 1) {
      abort("unit", "{describe(combined)}, and the formula combines them. Give them one unit.")
    }
  }
  if (!is_fitted) {
    warn("unit", "{describe(units)}. The model takes each in its own unit.")
  }
}

#' Clock times as hours; NULL unless some are clock times and the rest numbers or missing
#' @param values Vector.
#' @noRd
clock_hours <- function(values) {
  per_hour <- c(hms = 3600, ITime = 3600, times = 1 / 24)
  kind <- intersect(class(values), names(per_hour))
  if (length(kind)) {
    return(as.vector(unclass(values)) / per_hour[[kind[[1]]]])
  }
  if (!is.character(values) && !is.factor(values)) {
    return(NULL)
  }
  text <- trim_text(as.character(values))
  pattern <- "^(-?)([0-9]+):([0-5][0-9])(?::([0-5][0-9](?:[.][0-9]+)?))? ?([AaPp][Mm])?$"
  is_clock <- grepl(pattern, text, perl = TRUE, useBytes = TRUE)
  parsed <- parse_numbers(text)
  if (!any(is_clock) || any(parsed$is_text & !is_clock)) {
    return(NULL)
  }
  part <- function(which) sub(pattern, which, text[is_clock], perl = TRUE)
  half <- tolower(part("\\5"))
  whole <- as.double(part("\\2"))
  whole <- ifelse(nzchar(half), whole %% 12 + 12 * (half == "pm"), whole)
  hours <- whole + as.double(part("\\3")) / 60 + as.double(part("0\\4")) / 3600
  replace(parsed$numbers, is_clock, ifelse(part("\\1") == "-", -hours, hours))
}

#' A sheet in which each named column that holds clock times becomes a duration in hours
#' @inheritParams read_times
#' @param names Character.
#' @noRd
read_clocks <- function(sheet, names) {
  for (name in names) {
    hours <- clock_hours(sheet$data[[name]])
    if (is.null(hours)) {
      next
    }
    is_time <- toupper(name) == "TIME"
    dates <- if (is_time) date_columns(sheet$data)
    if (length(dates)) {
      sheet <- with_elapsed(sheet, name, hours + 24 * read_days(sheet, dates))
      sheet$data[dates] <- NULL
      next
    }
    inform("clock", "The clock times in {ticked(name)} were read as hours: 8:30 is 8.5.")
    if (is_time) {
      check_one_day(sheet, name, hours)
    }
    sheet$data[[name]] <- as.difftime(hours, units = "hours")
  }
  sheet
}

#' A sheet with a column of the hours since each subject's first record
#' @inheritParams read_times
#' @param name String: the column.
#' @param times Numbers, from any origin.
#' @param per_hour Number.
#' @noRd
with_elapsed <- function(sheet, name, times, per_hour = 1) {
  by_time <- order(times)
  first <- times[by_time][match(sheet$subject, sheet$subject[by_time])]
  inform("clock", "{ticked(name)} was read as the hours since each subject's first record.")
  # Rounding keeps a sample at the very time of an additional dose from falling after it.
  sheet$data[[name]] <- as.difftime(round((times - first) / per_hour, 9), units = "hours")
  sheet
}

#' Stop if a formula's time would count from the first row of new data
#' @inheritParams read_times
#' @param numbers Character: the columns that the formula computes with.
#' @noRd
check_origin_is_known <- function(sheet, numbers) {
  time <- numbers[toupper(numbers) == "TIME"][1]
  if (length(date_columns(sheet$data)) && !is.null(clock_hours(sheet$data[[time]]))) {
    abort(
      "data",
      "Dates in new data do not say when the formula's {ticked(time)} is zero. ",
      "Give it as the hours elapsed, and drop the dates."
    )
  }
}

#' Warn if times of day go back, as they do at midnight
#' @inheritParams with_elapsed
#' @param hours Numbers.
#' @noRd
check_one_day <- function(sheet, name, hours) {
  goes_back <- c(FALSE, diff(hours) < 0 & diff(sheet$subject) == 0)
  if (all(hours <= 24, na.rm = TRUE) && any(goes_back, na.rm = TRUE)) {
    warn(
      "clock",
      "The clock time {ticked(name)} goes back in {at_rows(sheet, goes_back)}. All were read as ",
      "times of one day. If they pass midnight, add a column `DATE`, or count on, as in 25:30."
    )
  }
}

#' The names of the data's date columns
#' @param data Data frame.
#' @noRd
date_columns <- function(data) grep("^dat[e123]$", names(data), TRUE, value = TRUE, useBytes = TRUE)

#' Dates as numbers of days
#' @inheritParams read_times
#' @param name Character: the date columns.
#' @noRd
read_days <- function(sheet, name) {
  if (length(name) > 1) {
    abort("dosing", "The columns {ticked(name)} could each be the date. Keep one.")
  }
  values <- sheet$data[[name]]
  text <- if (inherits(values, "POSIXt")) format(values, "%F") else trim_text(as.character(values))
  parsed <- parse_numbers(text)
  days <- if (any(parsed$is_text)) calendar_days(text, name) else parsed$numbers
  # Eight digits are a date written without separators, not a count of days.
  is_wrong <- is.na(days) | days != round(days) | abs(days) > 1e5
  refuse_rows(
    sheet,
    is_wrong & !(sheet$is_flagged %||% FALSE),
    "date",
    paste0(ticked(name), " must be a date or a day's number, but is ", quoted(text[is_wrong][1])),
    " Write dates as 2024-01-31."
  )
  days
}

#' Dates whose parts have a given order, as numbers of days
#' @param text Character: three numbers with hyphens between them.
#' @param order String: the letters y, m and d.
#' @noRd
ordered_days <- function(text, order) {
  parts <- paste0("%", strsplit(order, "")[[1]])
  read <- function(digits, year) {
    shape <- paste(ifelse(parts == "%y", strrep("[0-9]", digits), "[0-9]{1,2}"), collapse = "-")
    is_shaped <- grepl(paste0("^", shape, "$"), text)
    format <- paste(sub("y", year, parts), collapse = "-")
    as.double(as.Date(replace(text, !is_shaped, NA), format))
  }
  long <- read(4, "Y")
  ifelse(is.na(long), read(2, "y"), long)
}

#' Written dates as numbers of days, in the order of parts that the column's name has in NONMEM
#' @param text Character.
#' @param name String: DATE, DAT1, DAT2 or DAT3, in any letter case.
#' @noRd
calendar_days <- function(text, name) {
  text <- gsub("[/., ]+", "-", text)
  order <- c(DATE = "mdy", DAT1 = "dmy", DAT2 = "ymd", DAT3 = "ydm")[[toupper(name)]]
  is_named <- any(grepl("[A-Za-z]", text))
  if (is_named && order == "mdy" && !any(grepl("^[A-Za-z]", text))) {
    order <- "dmy"
  }
  for (month in seq_len(12 * is_named)) {
    pattern <- paste0("-?(", month.name[[month]], "|", month.abb[[month]], ")-?")
    text <- sub("^-", "", sub(pattern, paste0("-", month, "-"), text, ignore.case = TRUE))
  }
  if (order != "ydm" && any(grepl("^[0-9]{4}-", text))) {
    return(ordered_days(text, "ymd"))
  }
  days <- ordered_days(text, order)
  # Under the heading DATE, many countries write the day first.
  other <- if (order == "mdy" && !is_named) ordered_days(text, "dmy") else days
  if (sum(is.na(other)) < sum(is.na(days))) {
    return(other)
  }
  if (identical(is.na(other), is.na(days)) && length(unique(stats::na.omit(other - days))) > 1) {
    abort(
      "date",
      "The dates in {ticked(name)} could have the month or the day first. ",
      "Write them as 2024-01-31, or call the column `DAT1` if the day is first."
    )
  }
  days
}
