# Latent classes' curves over their subjects' observations.

#' Each class's population curve over the observations of its subjects
#' @inheritParams observation_frame
#' @inheritParams horizontal_axis
#' @noRd
plot_classes <- function(fit, wanted, along) {
  problem <- problem_of(fit)
  axis <- horizontal_axis(fit, problem, along)
  points <- observation_frame(fit, problem, wanted)
  points$x <- axis$values[points$row]
  points$piece <- curve_pieces(problem, axis)[match(points$row, problem$records$row)]
  labels <- seq_len(class_count(fit))
  points$class <- factor(likeliest_classes(fit)[match(points$id, fit$ids)], labels)
  spans <- tapply(points$x, points$id, function(x) diff(range(x)))
  typical <- points[points$id == names(which.max(spans)), ]
  curves <- lapply(labels, function(class) {
    of_class <- function(newdata) predict(fit, newdata, "population", class = class)
    if (max(spans) == 0) {
      lines <- lapply(split(points, points$endpoint), line_across, fit, axis, of_class)
      curve <- do.call(rbind, lines)
    } else {
      curve <- smooth_curves(fit, problem, axis, typical, list(value = of_class))
      curve <- curve %||% cbind(typical, value = of_class(NULL)[rownames(fit$data)[typical$row]])
    }
    data.frame(curve[c("x", "endpoint", "piece", "value")], class = factor(class, labels))
  })
  place <- function(rows) {
    panel <- endpoint_panels(fit$model, rows$endpoint, "")
    cbind(rows, panel, line = paste(rows$class, rows$piece))
  }
  canvas(place(points), x = "x", colour = "class") +
    observation_points(alpha = 0.35) +
    ggplot2::geom_line(
      mapping(y = "value", group = "line"),
      place(do.call(rbind, curves)),
      linewidth = 1,
      na.rm = TRUE
    ) +
    (if (length(wanted) > 1) panels()) +
    ggplot2::labs(
      x = axis$name,
      y = response_label(fit$model, wanted),
      colour = "Class",
      caption = paste(
        "Points: by most probable class. Lines: each class's population curve",
        if (max(spans) > 0) paste0("for subject ", typical$id[[1]], ".") else "at a middle row."
      )
    )
}

#' Predictions along the axis where each subject has one row; other columns are the median row's
#' @param points Data frame: the observations of one endpoint.
#' @inheritParams smooth_curves
#' @param predict Function of new data.
#' @noRd
line_across <- function(points, fit, axis, predict) {
  middle <- points[order(points$population)[[ceiling(nrow(points) / 2)]], ]
  newdata <- fit$data[rep(middle$row, 200), !names(fit$data) %in% fit$group, drop = FALSE]
  newdata[[axis$name]] <- x <- seq(min(points$x), max(points$x), length.out = 200)
  data.frame(x, endpoint = middle$endpoint, piece = 1, value = unname(quietly(predict(newdata))))
}
