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
  if (!anyDuplicated(subject)) {
    subject[] <- 1
  }
  varies <- function(name) {
    values <- fit$data[[name]][rows]
    known <- !is.na(values)
    any(values[known] != values[known][match(subject[known], subject[known])])
  }
  changing <- unlist(lapply(model$covariates[names(problem$varying)], all.vars))
  candidates <- Filter(
    varies,
    setdiff(
      intersect(c(symbol_names(model), model$predictors, changing), names(fit$data)),
      all.vars(model$response$value)
    )
  )
  if (has_clock(model)) {
    candidates <- union(find_item(fit$data, "TIME"), candidates)
  }
  name <- along %||% Find(function(name) !is.factor(fit$data[[name]]), candidates)
  if (!is_string(name)) {
    abort("argument", "Name the column for the horizontal axis in `along`.")
  }
  values <- required_column(fit$data, name, "named by `along`")
  values <- as_numbers(values, name, problem$sheet, !problem$sheet$is_flagged)
  list(name = name, values = values, only = identical(candidates, name))
}

#' The positions of the endpoints that a plot of predictions shows
#' @inheritParams chosen_endpoints
#' @noRd
predicted_endpoints <- function(model, endpoint) {
  wanted <- chosen_endpoints(model, endpoint)
  wanted <- wanted[families(model)[wanted] != "log_density"]
  if (!length(wanted)) {
    refuse_prediction()
  }
  wanted
}

#' A fit's observations with both predictions
#' @inheritParams horizontal_axis
#' @param wanted Integer: the endpoints.
#' @noRd
observation_frame <- function(fit, problem, wanted) {
  rows <- fitted_rows(fit, "individual", problem, wanted)
  data.frame(
    rows[c("row", "id", "endpoint", "response")],
    individual = rows$mean,
    population = fitted_rows(fit, "population", problem, wanted)$mean,
    censored = ifelse(rows$censoring == 0, "observed", "censored")
  )
}

#' Panels' titles, in the order of the endpoints and then of their own appearance
#' @param model A `latentfim_mixed_model`.
#' @param endpoint Character: each row's, or "".
#' @param title Character.
#' @noRd
endpoint_panels <- function(model, endpoint, title) {
  titles <- paste0(endpoint, ifelse(nzchar(endpoint) & nzchar(title), ": ", ""), title)
  factor(titles, unique(titles[order(match(endpoint, names(families(model))))]))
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
#' @inheritParams observation_frame
#' @inheritParams horizontal_axis
#' @param subjects NULL or identifiers.
#' @noRd
plot_individual <- function(fit, wanted, along, subjects) {
  problem <- problem_of(fit)
  axis <- horizontal_axis(fit, problem, along)
  has_rows <- length(wanted) > 1
  subjects <- label_subjects(subjects %||% utils::head(fit$ids, if (has_rows) 6 else 12))
  check_known(subjects, fit$ids, "subjects", "fit's subjects")
  points <- observation_frame(fit, problem, wanted)
  points <- points[points$id %in% subjects, ]
  points$x <- axis$values[points$row]
  points$piece <- curve_pieces(problem)[match(points$row, problem$rows)]
  curves <- count_events(smooth_curves(fit, problem, axis, points) %||% points, fit$model)
  points <- count_events(points, fit$model)
  curves <- data.frame(
    curves[c("x", "id", "endpoint")],
    prediction = c(curves$individual, curves$population),
    level = rep(c("individual", "population"), each = nrow(curves)),
    piece = c(curves$piece, -curves$piece),
    row.names = NULL
  )
  place <- function(rows) {
    rows$endpoint <- factor(rows$endpoint, names(families(fit$model)))
    cbind(rows, panel = factor(rows$id, subjects))
  }
  canvas(place(curves), x = "x") +
    ggplot2::geom_line(mapping(y = "prediction", colour = "level", group = "piece"), na.rm = TRUE) +
    observation_points(place(points)) +
    two_colours() +
    (if (has_rows) {
      ggplot2::facet_grid("endpoint ~ panel", scales = "free_y")
    } else {
      panels("fixed")
    }) +
    ggplot2::labs(
      x = axis$name,
      y = response_label(fit$model, wanted),
      caption = if ("hazard" %in% families(fit$model)[wanted]) "Events are counted up to each time."
    )
}

#' The title of the responses' axis
#' @inheritParams endpoint_panels
#' @inheritParams observation_frame
#' @noRd
response_label <- function(model, wanted) {
  (if (length(wanted) == 1) names(families(model))[wanted]) %||% code_text(model$response$value)
}

#' For each record, the stretch that one curve runs through: it ends at a reset and with its group
#' @inheritParams horizontal_axis
#' @noRd
curve_pieces <- function(problem) {
  groups <- lapply(unname(problem$inner), `[[`, "record")
  keys <- do.call(paste, c(list(record_periods(problem)), groups))
  match(keys, keys)
}

#' Observations or curves in which a hazard's values are summed over time
#' @param rows Data frame.
#' @inheritParams endpoint_panels
#' @noRd
count_events <- function(rows, model) {
  kinds <- families(model)
  at <- which(rows$endpoint %in% (names(kinds) %||% "")[kinds == "hazard"])
  at <- at[order(rows$x[at])]
  for (name in intersect(c("response", "individual", "population"), names(rows))) {
    rows[[name]][at] <- stats::ave(
      rows[[name]][at],
      paste(rows$id, rows$endpoint)[at],
      FUN = cumsum
    )
  }
  rows
}

#' Predictions on a fine grid, or NULL where the model's other inputs between observations are
#' unknown
#' @inheritParams horizontal_axis
#' @param axis List from `horizontal_axis()`.
#' @param points Data frame: the observations shown.
#' @param predictors NULL for both levels, or a named list of functions of new data.
#' @noRd
smooth_curves <- function(fit, problem, axis, points, predictors = NULL) {
  records <- problem$records
  if (!axis$only || !is.null(fit$model$fn) || is.null(fit$group)) {
    return(NULL)
  }
  piece <- curve_pieces(problem)
  x <- axis$values[problem$rows]
  if (has_clock(fit$model)) {
    # A risk begins at zero, before any row.
    first <- !duplicated(records$subject) & "hazard" %in% families(fit$model)
    x[first] <- pmin(x[first], 0)
  }
  curves <- lapply(split(points, points[c("piece", "endpoint")], drop = TRUE), function(own) {
    grid <- seq(min(x[piece == own$piece[[1]]], na.rm = TRUE), max(own$x), length.out = 200)
    data.frame(own[1, c("id", "row", "endpoint", "piece")], x = grid, row.names = NULL)
  })
  curves <- do.call(rbind, curves)
  doses <- which(!records$observed & problem$ids[records$subject] %in% points$id)
  newdata <- fit$data[c(curves$row, problem$rows[doses]), , drop = FALSE]
  newdata[[axis$name]] <- c(curves$x, axis$values[problem$rows[doses]])
  # Times may begin anew after a reset, so each point must follow its own.
  period <- record_periods(problem)
  is_point <- seq_len(nrow(newdata)) <= nrow(curves)
  sorted <- order(period[c(match(curves$row, problem$rows), doses)], newdata[[axis$name]], is_point)
  at_level <- function(level) function(newdata) predict(fit, newdata, level)
  predictors <- predictors %||% Map(at_level, c("individual", "population"))
  for (name in names(predictors)) {
    predicted <- quietly(predictors[[name]](newdata[sorted, , drop = FALSE]))
    curves[[name]] <- predicted[order(sorted)][is_point]
  }
  curves
}

#' Observations against predictions
#' @inheritParams observation_frame
#' @noRd
plot_predicted <- function(fit, wanted) {
  points <- observation_frame(fit, problem_of(fit), wanted)
  both <- rbind(
    cbind(points, prediction = points$population, panel = "Population"),
    cbind(points, prediction = points$individual, panel = "Individual")
  )
  both$panel <- endpoint_panels(fit$model, both$endpoint, both$panel)
  canvas(both, x = "prediction") +
    observation_points(alpha = 0.5) +
    ggplot2::geom_abline(colour = palette[[2]]) +
    panels(if (length(wanted) > 1) "free" else "fixed", ncol = 2) +
    ggplot2::labs(x = "Prediction", y = response_label(fit$model, wanted))
}

#' Pearson residuals
#' @inheritParams observation_frame
#' @inheritParams horizontal_axis
#' @noRd
plot_residuals <- function(fit, wanted, along) {
  problem <- problem_of(fit)
  rows <- fitted_rows(fit, "individual", problem, wanted)
  # A model in which nothing varies within a subject has only the first panel.
  axis <- tryCatch(
    horizontal_axis(fit, problem, along),
    latentfim_error_argument = function(error) if (!is.null(along)) stop(error)
  )
  titles <- rep(c("Individual prediction", axis$name), each = length(rows$row))
  points <- data.frame(
    x = c(rows$mean, axis$values[rows$row]),
    residual = unname(stats::residuals(fit, type = "pearson")[rows$name]),
    panel = endpoint_panels(fit$model, rep_len(rows$endpoint, length(titles)), titles)
  )
  canvas(points, x = "x", y = "residual") +
    ggplot2::geom_point(size = 1.3, alpha = 0.5, na.rm = TRUE) +
    ggplot2::geom_hline(yintercept = 0, colour = palette[[2]]) +
    panels(if (length(wanted) > 1) "free" else "free_x", ncol = 2) +
    ggplot2::labs(x = NULL, y = "Pearson residual")
}
