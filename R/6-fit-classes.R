# Latent classes of subjects: what a fit says of them. Its `probabilities` have a row per subject.

#' A fit with its subjects' class probabilities, and the verdict on its last class
#' @param fit A `latentfim_mixed_fit`.
#' @param result List: the core's.
#' @noRd
with_classes <- function(fit, result) {
  count <- class_count(fit)
  fit$probabilities <- `dimnames<-`(result$probabilities, list(fit$ids, seq_len(count)))
  if (is.null(fit$control)) {
    return(fit)
  }
  is_own <- is.na(fit$parameters$plain) | fit$parameters$class %in% seq_len(count - 1)
  added <- sum(is_own & fit$parameters$free) / (count - 1)
  smallest <- min(colSums(fit$probabilities))
  # An empty class gains nothing, whether or not fewer were fitted.
  gain <- if (smallest < 0.5) 0 else c(logLik(fit)) - result$with_fewer
  if (is.na(gain)) {
    return(fit)
  }
  penalty <- added * log(fit$n_observations) / 2
  # A class settles wherever the noise suits it, which about doubles its usual gain.
  chance <- stats::qchisq(0.95, 2 * added) / 2
  is_surplus <- gain < penalty && (gain < chance || smallest < added)
  fit$last_component <- list(
    gain = gain,
    penalty = penalty,
    is_surplus = is_surplus,
    is_astray = FALSE
  )
  if (is_surplus) without_errors(fit) else fit
}

#' Each subject's probability of each class before its responses are seen
#' @param problem List from `bind_data()`.
#' @param theta Named numbers: the whole vector.
#' @return Matrix with a row per subject.
#' @noRd
prior_probabilities <- function(problem, theta) {
  odds <- theta[is.na(problem$parameters$plain)]
  weights <- utils::head(odds, problem$model$classes$n - 1)
  logs <- matrix(log(c(weights, 1 - sum(weights))), length(problem$ids), length(weights) + 1, TRUE)
  design <- problem$covariates[[membership_key]]
  if (length(design)) {
    logs <- logs + cbind(design %*% matrix(odds[-seq_along(weights)], ncol(design)), 0)
  }
  chances <- exp(logs - do.call(pmax, matrix_columns(logs)))
  chances / rowSums(chances)
}

#' Each subject's most probable class; the first if there are no classes
#' @inheritParams with_classes
#' @noRd
likeliest_classes <- function(fit) {
  max.col(fit[["probabilities"]] %||% matrix(1, fit$n_subjects), ties.method = "first")
}

#' The whole vector as each subject has it, with a row for each and the names of one class
#' @inheritParams with_classes
#' @noRd
subject_values <- function(fit) {
  of_class <- function(class) class_values(fit$parameters, fit$theta, class)
  do.call(rbind, lapply(seq_len(class_count(fit)), of_class))[
    likeliest_classes(fit),
    ,
    drop = FALSE
  ]
}

#' Predictions as means over the classes
#' @inheritParams prior_probabilities
#' @param classes NULL for their prior probabilities, or integer: each subject's, recycled.
#' @param predict Function from a whole vector to the core's predictions for its first class.
#' @noRd
over_classes <- function(problem, theta, classes, predict) {
  parameters <- problem$parameters
  weights <- if (is.null(classes)) {
    prior_probabilities(problem, theta)
  } else {
    outer(rep_len(classes, length(problem$ids)), seq_len(problem$model$classes$n), "==")
  }
  used <- which(colSums(weights) > 0)
  weights <- weights[problem$records$subject, used, drop = FALSE]
  parts <- lapply(used, function(class) predict(as_first_class(parameters, theta, class)))
  average <- function(of) {
    rowSums(ifelse(weights > 0, weights * do.call(cbind, lapply(parts, of)), 0))
  }
  mean <- average(function(part) part$mean)
  list(
    mean = mean,
    variance = average(function(part) part$variance + (part$mean - mean)^2),
    log_density = average(function(part) part$log_density),
    probabilities = lapply(seq_along(parts[[1]]$probabilities), function(k) {
      average(function(part) part$probabilities[[k]])
    }),
    unsolved = do.call(Map, c(list(c), lapply(parts, `[[`, "unsolved")))
  )
}

#' The result of `predict()` for classes
#' @inheritParams with_classes
#' @param newdata,level,type The arguments.
#' @noRd
predict_classes <- function(fit, newdata, level, type) {
  if (class_count(fit) == 1) {
    abort("argument", "This model has no `latent_classes()`.")
  }
  chances <- fit$probabilities
  if (level == "population" || !is.null(newdata)) {
    has_responses <- all(all.vars(fit$model$response$value) %in% names(newdata))
    is_seen <- level == "individual" && has_responses
    problem <- if (is.null(newdata)) {
      problem_of(fit)
    } else {
      bind_new(fit, newdata, if (is_seen) level else "population", NULL, if (is_seen) "fit")
    }
    chances <- if (is_seen) {
      subject_terms(problem, fit$theta)$probabilities
    } else {
      prior_probabilities(problem, fit$theta)
    }
    dimnames(chances) <- list(problem$ids, seq_len(class_count(fit)))
  }
  if (type == "class") {
    stats::setNames(max.col(chances, ties.method = "first"), rownames(chances))
  } else {
    chances
  }
}

#' `find_nesting()` for fits with classes, which goes by their formulas and names
#' @inheritParams find_nesting
#' @noRd
nesting_by_names <- function(small, large) {
  parts <- c("terms", "symbols", "distribution", "transform", "censored", "fn")
  shared <- intersect(model_columns(small$model), model_columns(large$model))
  is_alike <- identical(small$model[parts], large$model[parts]) &&
    identical(small$data[shared], large$data[shared]) &&
    identical(small$ids, large$ids)
  named <- function(fit) {
    own <- fit$parameters
    ifelse(is.na(own$plain), own$term, own$plain)[own$free]
  }
  added <- !named(large) %in% named(small)
  held <- large$model$fixed
  is_within <- all(named(small) %in% named(large)) &&
    all(small$model$classes$vary %in% large$model$classes$vary) &&
    isTRUE(all(small$model$fixed[names(held)] == held))
  if (is_alike && is_within) {
    is_spread <- large$parameters$kind[large$parameters$free] %in% c("variance", "residual")
    list(edge = names(coef(large))[added & is_spread])
  }
}

#' Each class's population curve over the observations of its subjects
#' @inheritParams observation_frame
#' @inheritParams horizontal_axis
#' @noRd
plot_classes <- function(fit, wanted, along) {
  problem <- problem_of(fit)
  axis <- horizontal_axis(fit, problem, along)
  points <- observation_frame(fit, problem, wanted)
  points$x <- axis$values[points$row]
  points$piece <- curve_pieces(problem, axis)[match(points$row, problem$rows)]
  labels <- seq_len(class_count(fit))
  points$class <- factor(likeliest_classes(fit)[match(points$id, fit$ids)], labels)
  spans <- tapply(points$x, points$id, function(x) diff(range(x)))
  typical <- points[points$id == names(which.max(spans)), ]
  curves <- lapply(labels, function(class) {
    of_class <- function(newdata) predict(fit, newdata, "population", class = class)
    if (max(spans) == 0) {
      own <- do.call(
        rbind,
        lapply(split(points, points$endpoint), line_across, fit, axis, of_class)
      )
    } else {
      own <- smooth_curves(fit, problem, axis, typical, list(value = of_class))
      own <- own %||% cbind(typical, value = of_class(NULL)[rownames(fit$data)[typical$row]])
    }
    data.frame(own[c("x", "endpoint", "piece", "value")], class = factor(class, labels))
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

#' Predictions along the axis for subjects of one row, with the other columns of a middle one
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
