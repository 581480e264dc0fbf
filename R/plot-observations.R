# The plots that show a mixed model's observations.

#' The column for the horizontal axis
#' @param fit A `latentfim_mixed_fit`.
#' @param problem List: the fit's own.
#' @param along NULL or the user's string.
#' @return List: its `name`, its `values` for each row, and whether it is the `only` one that
#'   varies.
#' @noRd
horizontal_axis <- function(fit, problem, along) {
  model <- fit$model
  rows <- problem$rows[problem$records$observed]
  subject <- problem$sheet$subject[rows]
  varies <- function(name) {
    any(fit$data[[name]][rows] != fit$data[[name]][rows][match(subject, subject)])
  }
  candidates <- Filter(
    varies,
    setdiff(
      intersect(c(symbol_names(model), model$predictors), names(fit$data)),
      all.vars(model$response$value)
    )
  )
  if (has_dosing(model)) {
    candidates <- union(find_item(fit$data, "TIME"), candidates)
  }
  name <- along %||% candidates[1]
  if (!is_string(name)) {
    abort("argument", "Name the column for the horizontal axis in `along`.")
  }
  values <- required_column(fit$data, name, "named by `along`")
  values <- as_numbers(values, name, problem$sheet, !problem$sheet$is_flagged)
  list(name = name, values = values, only = identical(candidates, name))
}

#' A fit's observations with both predictions
#' @inheritParams horizontal_axis
#' @noRd
observation_frame <- function(fit, problem) {
  rows <- fitted_rows(fit, "individual", problem)
  data.frame(
    rows[c("row", "id", "response")],
    individual = rows$mean,
    population = fitted_rows(fit, "population", problem)$mean,
    censored = ifelse(rows$censoring == 0, "observed", "censored")
  )
}

#' The observations as points, with crosses for those censored
#' @param data NULL or a data frame.
#' @param alpha Number.
#' @noRd
observation_points <- function(data = NULL, alpha = 1) {
  list(
    ggplot2::geom_point(
      mapping(y = "response", shape = "censored"),
      data,
      size = 1.3,
      alpha = alpha
    ),
    ggplot2::scale_shape_manual(NULL, values = c(observed = 16, censored = 4), breaks = "censored")
  )
}

#' Some subjects' observations and curves
#' @inheritParams horizontal_axis
#' @param subjects NULL or identifiers.
#' @noRd
plot_individual <- function(fit, along, subjects) {
  problem <- problem_of(fit)
  axis <- horizontal_axis(fit, problem, along)
  subjects <- label_subjects(subjects %||% utils::head(fit$ids, 12))
  check_known(subjects, fit$ids, "subjects", "fit's subjects")
  points <- observation_frame(fit, problem)
  points <- points[points$id %in% subjects, ]
  points$x <- axis$values[points$row]
  curves <- smooth_curves(fit, problem, axis, points) %||% points
  curves <- data.frame(
    x = curves$x,
    panel = factor(curves$id, subjects),
    prediction = c(curves$individual, curves$population),
    level = rep(c("individual", "population"), each = nrow(curves))
  )
  points$panel <- factor(points$id, subjects)
  canvas(curves, x = "x") +
    ggplot2::geom_line(mapping(y = "prediction", colour = "level"), na.rm = TRUE) +
    observation_points(points) +
    two_colours() +
    panels("fixed") +
    ggplot2::labs(x = axis$name, y = code_text(fit$model$response$value))
}

#' Predictions on a fine grid, or NULL where the model's other inputs between observations are
#' unknown
#' @inheritParams horizontal_axis
#' @param axis List from `horizontal_axis()`.
#' @param points Data frame: the observations shown.
#' @noRd
smooth_curves <- function(fit, problem, axis, points) {
  if (!axis$only || !is.null(fit$model$fn) || any(problem$records$events$reset)) {
    return(NULL)
  }
  is_dose <- !problem$records$observed & problem$ids[problem$records$subject] %in% points$id
  doses <- problem$rows[is_dose]
  grids <- lapply(split(points, points$id), function(own) {
    times <- c(
      own$x,
      axis$values[doses[problem$sheet$subject[doses] == problem$sheet$subject[[own$row[[1]]]]]]
    )
    data.frame(
      id = own$id[[1]],
      row = own$row[[1]],
      x = seq(min(times), max(own$x), length.out = 200)
    )
  })
  curves <- do.call(rbind, grids)
  newdata <- fit$data[c(curves$row, doses), , drop = FALSE]
  newdata[[axis$name]] <- c(curves$x, axis$values[doses])
  for (level in c("individual", "population")) {
    curves[[level]] <- quietly(predict(fit, newdata, level))[seq_len(nrow(curves))]
  }
  curves
}

#' Observations against predictions
#' @inheritParams horizontal_axis
#' @noRd
plot_predicted <- function(fit) {
  points <- observation_frame(fit, problem_of(fit))
  both <- rbind(
    cbind(points, prediction = points$population, panel = "Population"),
    cbind(points, prediction = points$individual, panel = "Individual")
  )
  both$panel <- in_order(both$panel)
  canvas(both, x = "prediction") +
    observation_points(alpha = 0.5) +
    ggplot2::geom_abline(colour = palette[[2]]) +
    panels("fixed") +
    ggplot2::labs(x = "Prediction", y = code_text(fit$model$response$value))
}

#' Pearson residuals
#' @inheritParams horizontal_axis
#' @noRd
plot_residuals <- function(fit, along) {
  problem <- problem_of(fit)
  rows <- fitted_rows(fit, "individual", problem)
  # A model in which nothing varies within a subject has only the first panel.
  axis <- tryCatch(
    horizontal_axis(fit, problem, along),
    latentfim_error_argument = function(error) if (!is.null(along)) stop(error)
  )
  points <- data.frame(
    x = c(rows$mean, axis$values[rows$row]),
    residual = unname(stats::residuals(fit, type = "pearson")),
    panel = in_order(rep(c("Individual prediction", axis$name), each = length(rows$row)))
  )
  canvas(points, x = "x", y = "residual") +
    ggplot2::geom_point(size = 1.3, alpha = 0.5, na.rm = TRUE) +
    ggplot2::geom_hline(yintercept = 0, colour = palette[[2]]) +
    panels("free_x") +
    ggplot2::labs(x = NULL, y = "Pearson residual")
}

#' A visual predictive check
#' @inheritParams horizontal_axis
#' @param nsim Number.
#' @param censoring The argument of `plot()`.
#' @noRd
plot_predictive_check <- function(fit, along, nsim, censoring) {
  problem <- problem_of(fit)
  axis <- horizontal_axis(fit, problem, along)
  observed <- problem$records$observed
  limits <- censoring_limits(problem, censoring)
  draws <- pmin(
    pmax(simulate_problem(problem, fit$theta, nsim, core_seed()), limits$lower),
    limits$upper
  )[observed, ]
  points <- data.frame(
    x = axis$values[problem$rows[observed]],
    response = problem$records$response[observed],
    censored = ifelse(problem$records$censoring[observed] == 0, "observed", "censored")
  )
  breaks <- unique(stats::quantile(points$x, seq(0, 1, length.out = 11), na.rm = TRUE))
  bin <- if (length(unique(points$x)) <= 15) {
    points$x
  } else {
    findInterval(points$x, breaks, rightmost.closed = TRUE)
  }
  is_count <- is_discrete(fit$model)
  statistic <- function(y) if (is_count) c(mean = mean(y)) else stats::quantile(y, c(0.1, 0.5, 0.9))
  bands <- do.call(
    rbind,
    lapply(split(seq_along(bin), bin), function(rows) {
      own <- statistic(points$response[rows])
      simulated <- matrix(apply(draws[rows, , drop = FALSE], 2, statistic), length(own))
      ends <- apply(simulated, 1, stats::quantile, c(0.05, 0.95))
      data.frame(
        x = stats::median(points$x[rows]),
        statistic = names(own),
        value = own,
        lower = ends[1, ],
        upper = ends[2, ]
      )
    })
  )
  canvas(bands, x = "x") +
    (if (!is_count) observation_points(points, alpha = 0.2)) +
    ggplot2::geom_ribbon(
      mapping(ymin = "lower", ymax = "upper", group = "statistic"),
      fill = palette[[1]],
      alpha = 0.25
    ) +
    ggplot2::geom_line(mapping(y = "value", group = "statistic"), colour = palette[[2]]) +
    ggplot2::labs(
      x = axis$name,
      y = code_text(fit$model$response$value),
      caption = paste(
        "Lines: observed",
        if (is_count) "means." else "10th, 50th and 90th percentiles.",
        "Bands: 90% of simulations."
      )
    )
}
