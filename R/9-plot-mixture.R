# A mixture drawn over its data.

#' A mixture over its histogram
#' @inheritParams trace_frame
#' @noRd
plot_density <- function(fit) {
  components <- mixture_components(fit)
  is_count <- fit$model$family == "poisson"
  width <- diff(range(fit$y)) / min(60, max(10, sqrt(fit$n_subjects) * 1.5))
  if (all(fit$y == round(fit$y))) {
    width <- ceiling(width)
  }
  grid <- seq(min(fit$y), max(fit$y), length.out = 400)
  if (is_count) {
    grid <- unique(round(grid))
  }
  curves <- expand.grid(y = grid, component = factor(seq_len(nrow(components))))
  parts <- components[as.integer(curves$component), ]
  density <- if (is_count) {
    stats::dpois(curves$y, parts$mean)
  } else {
    stats::dnorm(curves$y, parts$mean, sqrt(parts$variance))
  }
  curves$density <- parts$weight * density
  bars <- data.frame(y = unname(fit$y), weight = (fit$weights %||% 1) / (fit$n_subjects * width))
  canvas(bars, x = "y") +
    ggplot2::geom_histogram(
      mapping(weight = "weight"),
      binwidth = width,
      boundary = -0.5,
      fill = "grey85",
      colour = "white"
    ) +
    ggplot2::geom_line(
      mapping(y = "density"),
      data.frame(y = grid, density = predict(fit, grid, "density"))
    ) +
    ggplot2::geom_line(mapping(y = "density", colour = "component"), curves, linetype = 2) +
    ggplot2::labs(x = "Value", y = if (is_count) "Probability" else "Density", colour = "Component")
}

# More points than this only hide each other, and are slow to draw.
most_points <- 5000

#' A multivariate mixture's components over each pair of its columns
#' @inheritParams trace_frame
#' @param along The argument of `plot()`.
#' @noRd
plot_ellipses <- function(fit, along) {
  all <- fit$model$columns
  columns <- unique(along %||% utils::head(all, 5))
  if (!is.character(columns) || length(columns) < 2) {
    abort("argument", "`along` must name two or more of the mixture's columns.")
  }
  check_known(columns, all, "along", "mixture's columns")
  weights <- fit$weights %||% rep(1, nrow(fit$y))
  seen <- which(weights > 0)
  rows <- seen[round(seq(1, length(seen), length.out = min(length(seen), most_points)))]
  y <- fit$y[rows, , drop = FALSE]
  classified <- data.frame(component = predict(fit, y, "class"), frequency = weights[rows])
  parts <- gaussian_parts(fit$model, fit$theta)
  by_pair <- function(make) {
    panel <- function(pair) {
      data.frame(make(pair), across = factor(pair[[1]], columns), up = factor(pair[[2]], columns))
    }
    frame <- do.call(rbind, utils::combn(columns, 2, panel, simplify = FALSE))
    replace(frame, "component", list(factor(frame$component, seq_along(parts$weight))))
  }
  points <- by_pair(function(pair) {
    data.frame(x = unname(y[, pair[[1]]]), y = unname(y[, pair[[2]]]), classified)
  })
  dots <- if (is.null(fit$weights)) {
    ggplot2::geom_point(size = if (length(columns) > 2) 1.2 else 2, alpha = 0.6, stroke = 0)
  } else {
    list(
      ggplot2::geom_point(mapping(size = "frequency"), alpha = 0.45),
      ggplot2::scale_size_area("Frequency", max_size = 4)
    )
  }
  shown <- caption(
    if (is.null(along) && length(columns) < length(all)) {
      paste("The first", length(columns), "of", length(all), "columns; `along` chooses others.")
    },
    if (length(rows) < length(seen)) paste0(counted(length(rows), "row"), " are shown.")
  )
  count <- length(parts$weight)
  colours <- if (count <= length(palette)) palette else grDevices::hcl.colors(count, "Dark 3")
  canvas(stats::na.omit(points), x = "x", y = "y", colour = "component") +
    dots +
    ggplot2::geom_path(mapping(linetype = "share"), by_pair(function(pair) ellipses(parts, pair))) +
    ggplot2::facet_grid(up ~ across, scales = "free", switch = "both") +
    ggplot2::scale_colour_manual("Component", values = colours) +
    ggplot2::labs(x = NULL, y = NULL, linetype = "Ellipse holds", caption = shown) +
    ggplot2::theme(strip.placement = "outside", strip.background = ggplot2::element_blank())
}

#' The outlines that hold half, and 95%, of each component in a pair of columns
#' @param parts List from `gaussian_parts()`.
#' @param pair Two strings.
#' @return Data frame: `x`, `y`, `component` and `share`.
#' @noRd
ellipses <- function(parts, pair) {
  path <- expand.grid(angle = seq(0, 2 * pi, length.out = 101), share = c(0.5, 0.95))
  circles <- sqrt(stats::qchisq(path$share, 2)) * cbind(cos(path$angle), sin(path$angle))
  outline <- function(k) {
    offsets <- circles %*% chol(parts$covariance[[k]][pair, pair])
    data.frame(
      x = parts$mean[[pair[[1]], k]] + offsets[, 1],
      y = parts$mean[[pair[[2]], k]] + offsets[, 2],
      component = k,
      share = paste0(100 * path$share, "%")
    )
  }
  do.call(rbind, lapply(seq_along(parts$weight), outline))
}
