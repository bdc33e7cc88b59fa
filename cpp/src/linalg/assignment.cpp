#include "linalg/assignment.hpp"

#include <cmath>

namespace psidx {

Indices cheapest_pairing(In cost) {
  const Index n = cost.rows;
  Indices row_of(n + 1, -1), came_from(n + 1);  // column n holds the row that is being placed
  Vec row_price = Vec::Zero(n);
  Vec column_price = Vec::Zero(n + 1);
  for (Index row = 0; row < n; ++row) {
    Vec distance = Vec::Constant(n, INFINITY);
    std::vector<bool> reached(n + 1);
    Index column = n;
    for (row_of[n] = row; row_of[column] >= 0;) {
      reached[column] = true;
      const Index from = row_of[column];
      Index nearest = -1;
      for (Index j = 0; j < n; ++j) {
        if (reached[j]) continue;
        if (const double reduced = cost(from, j) - row_price[from] - column_price[j]; reduced < distance[j]) {
          distance[j] = reduced;
          came_from[j] = column;
        }
        if (nearest < 0 || distance[j] < distance[nearest]) nearest = j;
      }
      const double step = distance[nearest];
      for (Index j = 0; j <= n; ++j) {
        if (reached[j]) {
          row_price[row_of[j]] += step;
          column_price[j] -= step;
        } else {
          distance[j] -= step;
        }
      }
      column = nearest;
    }
    for (; column != n; column = came_from[column]) row_of[column] = row_of[came_from[column]];
  }
  row_of.pop_back();
  return row_of;
}

}  // namespace psidx
