# The bins of a visual predictive check's horizontal axis.

#' The function from places on the axis to a factor of the bins that hold observations
#' @inheritParams endpoint_summary
#' @noRd
choose_bins <- function(seen, view) {
  x <- seen$x
  bins <- view$bins
  edges <- if (length(bins) > 1) {
    bins
  } else if (is.null(bins)) {
    usual_edges(nominal_times(x[!is.na(x)], seen$series[!is.na(x)]), view)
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
#' @param x Numbers: the observations' places.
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
#' @inheritParams even_edges
#' @inheritParams choose_bins
#' @noRd
usual_edges <- function(x, view) {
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

#' Places in order, each moved back to the first of those that share its nominal time
#'
#' Samples scatter about the times that were planned. The axis is cut at its widest gaps until each
#' piece is one such time, or too small to matter.
#' @inheritParams even_edges
#' @param series Vector: samples of one series, such as a subject's, differ in nominal time.
#' @noRd
nominal_times <- function(x, series) {
  series <- match(series, series)[order(x)]
  x <- sort(x)
  gaps <- c(Inf, diff(x), Inf)
  # A sample that is measured twice has one time.
  is_distinct <- !duplicated(paste(series, match(x, x)))
  count <- length(unique(series))
  is_one_time <- function(at) {
    width <- diff(range(x[at]))
    members <- series[at][is_distinct[at]]
    central <- stats::quantile(x[at], c(0.1, 0.9), type = 1)
    inner <- max(0, diff(x[at][x[at] >= central[[1]] & x[at] <= central[[2]]]))
    outer <- min(gaps[c(min(at), max(at) + 1)])
    size <- abs(stats::median(x[at]))
    is_narrow <- diff(central) <= max(size / 2, diff(range(x)) / 100)
    stands_apart <- is.finite(outer) && inner < outer / 3 && width < 1.5 * outer
    has_most <- count < length(x) / 2 && length(unique(members)) > count / 2
    is_visit <- has_most &&
      inner <= max(width, size) / 4 &&
      (is_narrow || diff(central) < 2 * outer)
    mean(duplicated(members)) < 0.15 && (is_visit || (is_narrow && stands_apart))
  }
  snapped <- function(at) {
    if (length(at) <= length(x) / 50 || x[[min(at)]] == x[[max(at)]] || is_one_time(at)) {
      return(rep(x[[min(at)]], length(at)))
    }
    # The weights prefer a gap between two times to the gap before a stray sample.
    before <- seq_len(length(at) - 1)
    early <- seq_len(which.max(gaps[at[-1]] * sqrt(as.double(before) * rev(before))))
    c(snapped(at[early]), snapped(at[-early]))
  }
  if (length(x)) snapped(seq_along(x)) else x
}
