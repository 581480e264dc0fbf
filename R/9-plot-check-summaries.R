# The statistics of visual predictive checks, and their bins. A `summary` computes the same
# statistics from the data and from each simulated study.

#' An endpoint's summary
#' @param model A `latentfim_mixed_model`.
#' @param endpoint Integer.
#' @param seen List from `checked_rows()`: its observations in the data.
#' @param data Data frame.
#' @param view List: the arguments of `plot()`.
#' @return List: `of`, the function from a study's rows to the statistics; `places`, a data frame
#'   with each statistic's `x`, its name `statistic`, its panel's `title` and the caption's words
#'   `shows`; and any `points` to draw beneath.
#' @noRd
endpoint_summary <- function(model, endpoint, seen, data, view) {
  count <- responses(model)[[endpoint]]$categories
  if (families(model)[[endpoint]] == "hazard") {
    return(event_summary(seen))
  }
  bins <- choose_bins(seen$x, view)
  if (!is.null(count)) {
    labels <- category_labels(model, list(data = data), count)
    shares <- function(y) stats::setNames(tabulate(y, count) / length(y), labels)
    binned_summary(seen, bins, shares, "proportions", paste("Proportion of", labels))
  } else if (is_discrete(endpoint_model(model, endpoint))) {
    binned_summary(seen, bins, function(y) c(mean = mean(y)), "means")
  } else {
    percentiles <- function(y) stats::quantile(y, c(0.1, 0.5, 0.9), na.rm = TRUE)
    shown <- if (view$correct) correction(seen, bins) else function(rows) rows$response
    c(
      binned_summary(seen, bins, percentiles, "10th, 50th and 90th percentiles", values = shown),
      list(points = data.frame(x = seen$x, response = shown(seen), censored = seen$censored))
    )
  }
}

#' The fraction that is censored
#' @inheritParams endpoint_summary
#' @noRd
censored_summary <- function(seen, view) {
  binned_summary(
    seen,
    choose_bins(seen$x, view),
    function(y) c(fraction = mean(y)),
    "censored fractions",
    "Fraction censored",
    function(rows) rows$censored == "censored"
  )
}

#' The function from places on the axis to a factor of the bins that hold observations
#' @param x Numbers: the observations' places.
#' @inheritParams endpoint_summary
#' @noRd
choose_bins <- function(x, view) {
  bins <- view$bins
  edges <- if (length(bins) > 1) {
    bins
  } else if (is.null(bins)) {
    usual_edges(x, view)
  } else {
    even_edges(x, bins)
  }
  number <- if (length(bins) > 1) {
    function(x) replace(findInterval(x, edges, TRUE), x < min(edges) | x > max(edges), NA)
  } else {
    function(x) pmax(findInterval(x, edges), 1)
  }
  used <- sort(unique(number(x)))
  if (!length(used)) {
    abort("argument", "In some panel no observation lies within the edges in `bins`.")
  }
  function(x) structure(match(number(x), used), levels = as.character(used), class = "factor")
}

#' The lower edges of bins that hold about equal numbers
#' @inheritParams choose_bins
#' @param count Number.
#' @noRd
even_edges <- function(x, count) {
  values <- sort(unique(x))
  if (length(values) <= count) {
    return(values)
  }
  unique(stats::quantile(x, (seq_len(count) - 1) / count, na.rm = TRUE, type = 1, names = FALSE))
}

#' The lower edges of the default bins
#' @inheritParams choose_bins
#' @noRd
usual_edges <- function(x, view) {
  x <- x[!is.na(x)]
  sizes <- tabulate(match(x, unique(x)))
  if (length(sizes) <= 15 || (length(sizes) <= 30 && min(sizes) >= 10)) {
    return(sort(unique(x)))
  }
  # A stratum may be too small for ten bins.
  edges <- even_edges(x, if (is.null(view$strata)) 10 else min(max(length(x) %/% 15, 3), 10))
  # Samples thin out late, where one bin would span most of the axis.
  divided <- function(places) {
    middle <- stats::quantile(places, 0.5, type = 1, names = FALSE)
    is_late <- if (middle > min(places)) places >= middle else places > middle
    if (diff(range(places)) < diff(range(x)) / 5 || min(sum(is_late), sum(!is_late)) < 10) {
      return(min(places))
    }
    c(divided(places[!is_late]), divided(places[is_late]))
  }
  unlist(lapply(split(x, findInterval(x, edges)), divided), use.names = FALSE)
}

#' The function that applies prediction correction (Bergstrand and others 2011) to a study's
#' responses: y times the bin's median population prediction, over the row's population prediction
#' @inheritParams endpoint_summary
#' @param bins Function from `choose_bins()`.
#' @noRd
correction <- function(seen, bins) {
  if (any(seen$prediction < 0, na.rm = TRUE)) {
    abort(
      "argument",
      "`correct` divides by the population predictions, and some are negative. Use `strata`."
    )
  }
  medians <- vapply(split(seen$prediction, bins(seen$x)), stats::median, 0, USE.NAMES = FALSE)
  function(rows) {
    typical <- medians[bins(rows$x)]
    ratio <- replace(typical / rows$prediction, typical == rows$prediction, 1)
    # Rows outside the bins are in no percentile, and are drawn as they are.
    ratio[is.na(typical)] <- 1
    replace(rows$response * ratio, !is.finite(ratio), NA)
  }
}

#' A summary within bins of the horizontal axis
#' @inheritParams correction
#' @param statistic Function from responses to named numbers.
#' @param shows String.
#' @param title Character: one, or one for each statistic.
#' @param values Function from a study's rows to those responses.
#' @noRd
binned_summary <- function(
  seen,
  bins,
  statistic,
  shows,
  title = "",
  values = function(rows) rows$response
) {
  shape <- statistic(values(seen))
  x <- vapply(split(seen$x, bins(seen$x)), stats::median, 0, USE.NAMES = FALSE)
  list(
    places = data.frame(x = rep(x, each = length(shape)), statistic = names(shape), title, shows),
    of = function(rows) unname(c(vapply(split(values(rows), bins(rows$x)), statistic, shape)))
  )
}

#' The Kaplan-Meier estimate for the first event and, if events repeat, their mean number
#' @inheritParams endpoint_summary
#' @noRd
event_summary <- function(seen) {
  grid <- seq(min(seen$start), max(seen$x), length.out = 200)
  earlier <- function(rows) {
    before <- cumsum(rows$response) - rows$response
    before - before[match(rows$period, rows$period)]
  }
  repeats <- any(earlier(seen) > 0 & seen$response == 1)
  accumulate <- function(rows, is_used, how, none) {
    times <- sort(unique(rows$x[is_used & rows$response == 1]))
    below <- function(values) findInterval(times, sort(values[is_used]), left.open = TRUE)
    events <- tabulate(match(rows$x[is_used & rows$response == 1], times), length(times))
    at_risk <- pmax(below(pmin(rows$start, rows$x)) - below(rows$x), events)
    c(none, how(events / at_risk))[findInterval(grid, times) + 1]
  }
  title <- c("Proportion with no event", if (repeats) "Mean number of events")
  shows <- c("Kaplan-Meier curves", if (repeats) "Nelson-Aalen means")
  kind <- rep(seq_along(title), each = length(grid))
  list(
    places = data.frame(x = grid, statistic = "events", title = title[kind], shows = shows[kind]),
    of = function(rows) {
      c(
        accumulate(rows, earlier(rows) == 0, function(rate) cumprod(1 - rate), 1),
        if (repeats) accumulate(rows, TRUE, cumsum, 0)
      )
    }
  )
}
