# Visual predictive checks. Each endpoint has a summary: a function from a study's observations to
# the same statistics at the same places, so that the data can be set against simulations.

#' A visual predictive check
#' @inheritParams plot_individual
#' @param nsim Number.
#' @param censoring The argument of `plot()`.
#' @noRd
plot_predictive_check <- function(fit, wanted, along, nsim, censoring) {
  model <- fit$model
  problem <- problem_of(fit)
  axis <- horizontal_axis(fit, problem, along)
  kinds <- families(model)[wanted]
  if ("hazard" %in% kinds && axis$name != find_item(fit$data, "TIME")) {
    abort("argument", "Events are checked against time. Leave out `along`, or name an `endpoint`.")
  }
  design <- as_design(problem, fit$theta)
  limits <- censoring_limits(design, censoring)
  x <- as_numbers(design$sheet$data[[axis$name]], axis$name, design$sheet, FALSE)[design$rows]
  studies <- lapply(simulate_studies(design, fit$theta, nsim, core_seed()), function(study) {
    checked_rows(with_study(design, study, limits), x, study$source)
  })
  seen <- checked_rows(problem, axis$values[problem$rows], seq_along(problem$rows))
  names <- names(families(model)) %||% ""
  bands <- lapply(intersect(wanted, seen$endpoint), function(k) {
    of_endpoint <- function(rows) lapply(rows, `[`, rows$endpoint == k)
    summary <- endpoint_summary(model, k, of_endpoint(seen), fit$data)
    value <- summary$of(of_endpoint(seen))
    simulated <- vapply(studies, function(rows) summary$of(of_endpoint(rows)), value)
    ends <- apply(matrix(simulated, length(value)), 1, stats::quantile, c(0.05, 0.95), na.rm = TRUE)
    data.frame(summary$places, endpoint = names[[k]], value, lower = ends[1, ], upper = ends[2, ])
  })
  bands <- do.call(rbind, bands)
  bands$panel <- endpoint_panels(model, bands$endpoint, bands$title)
  spread <- bands[bands$statistic == "50%", ]
  points <- data.frame(
    seen[c("x", "response", "censored")],
    panel = spread$panel[match(names[seen$endpoint], spread$endpoint)]
  )
  canvas(bands, x = "x") +
    (if (nrow(spread)) observation_points(points[!is.na(points$panel), ], alpha = 0.2)) +
    ggplot2::geom_ribbon(
      mapping(ymin = "lower", ymax = "upper", group = "statistic"),
      fill = palette[[1]],
      alpha = 0.25,
      na.rm = TRUE
    ) +
    ggplot2::geom_line(
      mapping(y = "value", group = "statistic"),
      colour = palette[[2]],
      na.rm = TRUE
    ) +
    (if (any(bands$panel != "")) panels()) +
    ggplot2::labs(
      x = axis$name,
      y = if (!any(kinds %in% c("hazard", category_families))) response_label(model, wanted),
      caption = paste0(
        "Lines: observed ",
        enumerate(unique(bands$shows)),
        ". Bands: 90% of simulations."
      )
    )
}

#' A study's observations, as the summaries read them
#' @param problem List from `bind_data()` or `with_study()`.
#' @param x Numbers: the horizontal axis at the records that `source` indexes.
#' @param source Integer, one per record.
#' @return List of vectors. For a hazard, a row was at risk from `start` to `x`.
#' @noRd
checked_rows <- function(problem, x, source) {
  records <- problem$records
  endpoint <- record_endpoints(problem)
  period <- record_periods(problem)
  x <- x[source]
  start <- x
  for (k in which(families(problem$model) == "hazard")) {
    time <- records$events$time
    own <- which(records$observed & endpoint == k)
    begins <- ifelse(records$events$reset, time, pmin(time, 0))[match(period[own], period)]
    previous <- ifelse(duplicated(period[own]), c(0, time[own])[seq_along(own)], begins)
    start[own] <- pmax(previous, problem$entries[[k]][source[own]] %||% -Inf)
    x[own] <- time[own]
  }
  censored <- ifelse(records$censoring == 0, "observed", "censored")
  rows <- list(x = x, start = start, period = period, endpoint = endpoint, censored = censored)
  lapply(c(rows, records["response"]), `[`, records$observed)
}

#' An endpoint's summary
#' @param model A `latentfim_mixed_model`.
#' @param endpoint Integer.
#' @param seen List from `checked_rows()`: its observations in the data.
#' @param data Data frame.
#' @return List: the function `of` a study's rows, and for each of its values the `places`: `x`, the
#'   `statistic`, its panel's `title`, and what that `shows`.
#' @noRd
endpoint_summary <- function(model, endpoint, seen, data) {
  own <- endpoint_model(model, endpoint)
  count <- own$distribution[["categories"]]
  if (own$distribution$family == "hazard") {
    event_summary(seen)
  } else if (!is.null(count)) {
    labels <- category_labels(model, list(data = data), count)
    shares <- function(y) stats::setNames(tabulate(y, count) / length(y), labels)
    binned_summary(seen, shares, "proportions", paste("Proportion of", labels))
  } else if (is_discrete(own)) {
    binned_summary(seen, function(y) c(mean = mean(y)), "means")
  } else {
    percentiles <- function(y) stats::quantile(y, c(0.1, 0.5, 0.9))
    binned_summary(seen, percentiles, "10th, 50th and 90th percentiles")
  }
}

#' A summary within bins of the horizontal axis
#' @inheritParams endpoint_summary
#' @param statistic Function from responses to named numbers.
#' @param shows String.
#' @param title Character: one, or one for each statistic.
#' @noRd
binned_summary <- function(seen, statistic, shows, title = "") {
  breaks <- sort(unique(seen$x))
  if (length(breaks) > 15) {
    breaks <- unique(stats::quantile(seen$x, 0:9 / 10, na.rm = TRUE, type = 1))
  }
  bin <- function(x) factor(pmax(findInterval(x, breaks), 1), seq_along(breaks))
  shape <- statistic(seen$response)
  x <- vapply(split(seen$x, bin(seen$x)), stats::median, 0)
  list(
    places = data.frame(x = rep(x, each = length(shape)), statistic = names(shape), title, shows),
    of = function(rows) c(vapply(split(rows$response, bin(rows$x)), statistic, shape))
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
