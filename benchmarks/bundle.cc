// Times Ceres on a bundle adjustment, read from standard input, until it reaches a target cost.
// Usage: bundle <linear solver> <target cost>. Prints seconds, steps and the cost.
#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <iostream>
#include <vector>

struct Observation {
  int camera, point;
  double pixel[2];

  template <typename T>
  bool operator()(const T* c, const T* x, T* residual) const {
    T seen[3];
    ceres::AngleAxisRotatePoint(c, x, seen);
    const T depth = -(seen[2] + c[5]);
    const T flat[2] = {(seen[0] + c[3]) / depth, (seen[1] + c[4]) / depth};
    const T radius = flat[0] * flat[0] + flat[1] * flat[1];
    const T zoom = c[6] * (1.0 + radius * (c[7] + c[8] * radius));
    for (int k : {0, 1}) residual[k] = zoom * flat[k] - pixel[k];
    return true;
  }
};

struct StopAt : ceres::IterationCallback {
  double target;
  ceres::CallbackReturnType operator()(const ceres::IterationSummary& step) override {
    return step.cost <= target ? ceres::SOLVER_TERMINATE_SUCCESSFULLY : ceres::SOLVER_CONTINUE;
  }
};

int main(int, char** argv) {
  int cameras, points, count;
  std::cin >> cameras >> points >> count;
  std::vector<double> x(9 * cameras + 3 * points);
  ceres::Problem problem;
  while (count--) {
    auto* o = new Observation;
    std::cin >> o->camera >> o->point >> o->pixel[0] >> o->pixel[1];
    problem.AddResidualBlock(new ceres::AutoDiffCostFunction<Observation, 2, 9, 3>(o), nullptr,
                             &x[9 * o->camera], &x[9 * cameras + 3 * o->point]);
  }
  for (double& value : x) std::cin >> value;

  StopAt stop;
  stop.target = std::stod(argv[2]);
  ceres::Solver::Options options;
  ceres::StringToLinearSolverType(argv[1], &options.linear_solver_type);
  options.preconditioner_type = ceres::SCHUR_JACOBI;
  options.num_threads = 2;
  options.callbacks.push_back(&stop);
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  std::cout << summary.total_time_in_seconds << ' ' << summary.iterations.size() - 1 << ' '
            << summary.final_cost << '\n';
}
