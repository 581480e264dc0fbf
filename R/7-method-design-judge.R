# The criterion of the plans in a search (7-method-design-space.R).
#
# A `judge` is an environment. It simulates every variant of an arm with the same random numbers, in
# batches of subjects, and keeps the results. Each *level* of precision doubles the batches of the
# level before. The judge's `cost` is about the number of instructions that a simulated subject
# took, at the first plan.
#
# A batch gives up to three estimates of the information: the scores' plain products, those products
# with control variates, and, if the model is smooth, the observed information. The judge's
# `estimator` numbers them in that order.

batch_subjects <- 32
first_batches <- 4
last_level <- 7

#' A judge of plans
#' @param search List: see `optimal_design()`.
#' @param method String: "exact"; "rough", which integrates each simulated subject coarsely; or
#'   "conditional", which linearises the model at each one's effects.
#' @param seed Numbers.
#' @param control List from `saem_control()`.
#' @noRd
new_judge <- function(search, method, seed, control) {
  control[c("progress", "time_limit")] <- list(FALSE, NULL)
  judge <- list(
    search = search,
    method = method,
    seed = seed,
    control = control,
    # A batch grows to hold every subject of the sample, so the sample is thinned.
    covariates = systematic_sample(search$covariates, 2 * batch_subjects),
    is_closed_form = FALSE,
    estimator = 1,
    known = new.env()
  )
  list2env(judge)
}

#' A level for each draw of the parameters, such that together they have about the given one
#' @param judge Environment from `new_judge()`.
#' @param level Number.
#' @noRd
shared_level <- function(judge, level) max(0, level - floor(log2(length(judge$search$draws))))

#' For each arm of a plan, the name under which it is kept
#' @inheritParams shared_level
#' @param plan List.
#' @noRd
arm_keys <- function(plan, judge) {
  rows <- split(seq_len(nrow(plan$x)), judge$search$space$roles$arm)
  paste(seq_along(rows), vapply(rows, function(rows) paste(plan$x[rows, ], collapse = " "), ""))
}

#' Simulate one more level of some arms
#' @inheritParams planned_rows
#' @inheritParams shared_level
#' @return List by arm, draw and estimator, of matrices with a column for each batch.
#' @noRd
simulate_level <- function(judge, plans, arms, level) {
  search <- judge$search
  data <- planned_rows(search$space, plans, arms)
  problem <- bind_arms(search$model, data, covariates = judge$covariates, like = search$start)
  size <- if (judge$is_closed_form) 1 else batch_subjects
  batches <- arm_batches(problem, problem$arms, 1, search$censoring, size)
  # A response keeps its random numbers wherever its row moves, since its stream's number is made of
  # its subject, its row in the start and its endpoint.
  with_streams <- function(arm, number) {
    row <- problem$sheet$data$.row[arm$data$row]
    streams <- (arm$data$subject * 2^20 + row) * 2^8 + (arm$data[["endpoint"]] %||% 0)
    c(arm, list(streams = streams, number = as.double(number)))
  }
  input <- Map(with_streams, batches$arms, arms)
  results <- Map(search$draws, seq_along(search$draws), f = function(theta, draw) {
    solve_problem(
      batches$problem,
      "mixed_candidates",
      theta,
      arms = input,
      priors = core_penalties(problem)$priors,
      method = judge$method,
      first_batch = (level > 0) * first_batches * 2^(level - 1),
      batches = first_batches * 2^level,
      seed = c(judge$seed, draw),
      settings = judge$control
    )
  })
  judge$cost <- judge$cost %||% results[[1]]$cost
  estimated <- match(search$terms, problem$parameters$term)
  judge$priors <- lapply(results, function(result) result[["prior"]][estimated, estimated] %||% 0)
  is_kept <- problem$parameters$term[problem$parameters$free] %in% search$terms
  entries <- which(outer(is_kept, is_kept, "&"))
  lapply(seq_along(arms), function(k) {
    lapply(results, function(result) lapply(result$arms[[k]], \(all) all[entries, , drop = FALSE]))
  })
}

#' Make sure that the judge knows some plans' arms at a level
#' @inheritParams simulate_level
#' @param keys List from `arm_keys()`, for each plan.
#' @noRd
learn_arms <- function(judge, plans, keys, level) {
  plan <- rep(seq_along(plans), lengths(keys))
  arm <- sequence(lengths(keys))
  keys <- unlist(keys)
  is_needed <- unlist(lapply(plans, `[[`, "sizes")) > 0
  is_needed[is_needed] <- !duplicated(keys[is_needed])
  for (step in 0:level) {
    reached <- vapply(keys, function(key) judge$known[[key]]$level %||% -1, 0)
    new <- which(is_needed & reached < step)
    found <- if (length(new)) simulate_level(judge, plans[plan[new]], arm[new], step)
    for (k in seq_along(found)) {
      before <- judge$known[[keys[[new[[k]]]]]]$draws
      join <- function(old, new) if (length(new)) Map(cbind, old[seq_along(new)], new)
      draws <- if (step > 0) Map(join, before, found[[k]]) else found[[k]]
      is_defined <- all(lengths(draws) > 0)
      is_exact <- is_defined && ncol(draws[[1]][[1]]) == 1
      judge$known[[keys[[new[[k]]]]]] <- list(
        draws = if (is_defined) draws,
        level = if (is_exact || !is_defined) Inf else step
      )
    }
  }
}

#' The log criterion of one plan, as a mean over the draws of the parameters
#' @inheritParams arm_keys
#' @inheritParams shared_level
#' @param keys Character: the plan's.
#' @return List: `value`, which is `-Inf` where the model is undefined, and each batch's first-order
#'   `influence` on it.
#' @noRd
judge_plan <- function(plan, keys, judge, level) {
  arms <- lapply(keys[plan$sizes > 0], function(key) judge$known[[key]]$draws)
  count <- if (judge$is_closed_form) 1 else first_batches * 2^level
  if (any(lengths(arms) == 0)) {
    return(list(value = -Inf, influence = numeric(count)))
  }
  at_draw <- function(draw) {
    by_estimator <- function(estimator) {
      of_arm <- function(arm, size) {
        all <- arm[[draw]][[min(estimator, length(arm[[draw]]))]]
        size * all[, pmin(seq_len(count), ncol(all)), drop = FALSE]
      }
      batches <- Reduce(`+`, Map(of_arm, arms, plan$sizes[plan$sizes > 0]))
      mean <- matrix(rowMeans(batches), length(judge$search$terms)) + judge$priors[[draw]]
      list(mean = mean, batches = batches)
    }
    used <- by_estimator(1)
    other <- if (judge$estimator > 1) by_estimator(judge$estimator)
    if (!is.null(other) && is_near_information(other$mean, used$mean)) {
      used <- other
    }
    log_criterion(judge$search$criteria[[draw]], used$mean, used$batches)
  }
  judged <- lapply(seq_along(judge$search$draws), at_draw)
  average <- function(name) Reduce(`+`, lapply(judged, `[[`, name)) / length(judged)
  list(value = average("value"), influence = average("influence"))
}

#' Whether an estimate is within a factor of five of a regular one, in every direction
#'
#' Only the scores' plain products are sure to be singular where the information is, and never to be
#' indefinite. The other estimators are more precise, except along a direction with little
#' information.
#' @param estimate,plain Matrices.
#' @noRd
is_near_information <- function(estimate, plain) {
  inverse <- inverse_root(plain)
  relative <- crossprod(inverse$root, estimate %*% inverse$root)
  ratios <- eigen(relative, symmetric = TRUE, only.values = TRUE)$values
  !any(inverse$is_null) && all(ratios > 1 / 5 & ratios < 5)
}

#' The log criteria of some plans
#' @inheritParams simulate_level
#' @return List: their `value`s, and a matrix with a column of the batches' `influence` on each.
#' @noRd
judge_plans <- function(judge, plans, level) {
  keys <- lapply(plans, arm_keys, judge)
  learn_arms(judge, plans, keys, level)
  judged <- Map(judge_plan, plans, keys, list(judge), level)
  list(
    value = vapply(judged, `[[`, 0, "value"),
    influence = do.call(cbind, lapply(judged, `[[`, "influence"))
  )
}

#' Each plan's log efficiency against one of them
#' @param judged List from `judge_plans()`.
#' @param reference Integer.
#' @return List: `gain`, and its Monte Carlo `error`.
#' @noRd
gains_over <- function(judged, reference) {
  differences <- judged$influence - judged$influence[, reference]
  gain <- judged$value - judged$value[[reference]]
  list(gain = replace(gain, judged$value == -Inf, -Inf), error = apply(differences, 2, batch_error))
}

#' Let a judge choose the estimator that is most precise at a plan, and see if it needs to simulate
#' @inheritParams arm_keys
#' @noRd
calibrate_judge <- function(judge, plan) {
  level <- shared_level(judge, 2)
  error <- function(estimator) {
    judge$estimator <- estimator
    batch_error(judge_plans(judge, list(plan), level)$influence)
  }
  # A tie goes to the last estimator.
  errors <- vapply(3:1, error, 0)
  kept <- lapply(arm_keys(plan, judge)[plan$sizes > 0], function(key) judge$known[[key]]$draws[[1]])
  judge$is_closed_form <- all(lengths(kept) == 1)
  judge$estimator <- if (judge$is_closed_form) 1 else 4 - which.min(errors)
  judge
}
